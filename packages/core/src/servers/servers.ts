import type { Dialect } from '../sql/statement.ts'
import { mysql } from './mysql.ts'
import { mysqlSession } from './mysql-session.ts'
import { postgres } from './postgres.ts'
import { postgresSession } from './postgres-session.ts'
import type { Server } from './server.ts'
import type { SessionReader } from './session-reader.ts'

export const SERVERS: Readonly<Record<Dialect, Server>> = { postgres, mysql }

export const SESSION_READERS: Readonly<Record<Dialect, SessionReader>> = {
  postgres: postgresSession,
  mysql: mysqlSession,
}
