import { PG, type PgClient, type PgConfig, PgServerPool } from '@readsplit/postgres-driver'
import type { DataSource } from 'typeorm'
import { driverOf, postgresConfig, postgresLibrary } from '../internals.ts'
import type { Done, DriverKind } from './pool.ts'

type Connection = PgClient & {
  query(statement: unknown, parameters: unknown, done: Done): void
  off(event: 'error', listener: (error: Error) => void): unknown
}

type Lease = readonly [Connection, (error?: unknown) => void]

/** Leases whose connection the server has said it is closing. The socket may not show it yet. */
const doomed = new WeakSet<Lease>()

export function postgresKind(dataSource: DataSource): DriverKind<Lease> {
  const driver = driverOf(dataSource)
  const { Pool } = postgresLibrary(driver)
  const log = (error: Error): void => dataSource.logger.log('warn', `Postgres pool raised an error. ${error}`)
  return {
    configOf: (options) => postgresConfig(driver, options),
    create: (config) => new Pool(config as PgConfig).on('error', driver.options.poolErrorHandler ?? log),
    serverPool: (plan, source) => new PgServerPool(plan, source),
    connectionOf: ([connection]) => connection,
    rows: ([connection], sql) => PG.query(connection, sql),
    send(lease, statement, parameters, done) {
      lease[0].query(statement, parameters, (error, result) => {
        if ((error as { severity?: string } | undefined)?.severity === 'FATAL') doomed.add(lease)
        done(error, result)
      })
    },
    giveBack: (lease) => lease[1](doomed.has(lease) || undefined),
    watch([connection], onLost) {
      connection.on('error', onLost)
      return () => connection.off('error', onLost)
    },
    // pg-query-stream closes its cursor, which leaves the connection fit for use.
    stopsWithStream: true,
    abandon: () => {},
    standIn: (send) => ({ query: send }),
    // TypeORM hands back the row count with the rows of these two, and the rows alone otherwise.
    rawResult: (sql, rows, affected) => (/^\s*(update|delete)\b/i.test(sql) ? [rows, affected] : rows),
  }
}
