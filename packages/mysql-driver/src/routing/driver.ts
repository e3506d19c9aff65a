// What the routing pool uses of mysql2, whose own types leave much of it out.
import { EventEmitter } from 'node:events'
import mysql from 'mysql2'
import { MYSQL2 } from '../mysql2/server-pool.ts'
import type { Mysql2Connection, Mysql2Library } from '../mysql2/types.ts'

export type Config = Record<string, unknown>
export type Callback = (error: unknown, rows?: unknown, fields?: unknown) => void
export type Borrower = (error: Error | null, connection?: Connection) => void

export interface QueryOptions extends Config {
  readonly sql: string
  readonly values?: unknown
}

/** What `query` and `execute` return. */
export interface Command extends EventEmitter {
  sql: string
  readonly values: unknown
  readonly namedPlaceholders: unknown
  readonly onResult: Callback | undefined
  readonly _queryOptions: QueryOptions
  /** The command's stream pauses and resumes this connection. */
  _connection: unknown
}

export interface Prepared {
  readonly query: string
  execute(values: unknown, callback: unknown): Command
  close(): void
}

/** What a `PooledConnection` inherits. */
export interface Connection extends EventEmitter {
  config: Config
  readonly stream: NonNullable<Mysql2Connection['stream']>
  readonly threadId: number | null
  readonly serverStatus?: number
  readonly _pool: Pool | null
  readonly _statements: { get(key: string): Prepared | undefined; delete(key: string): void }
  format(sql: string, values: unknown, namedPlaceholders?: unknown): string
  unprepare(sql: string): Prepared | undefined
  pause(): void
  resume(): void
  end(callback?: () => void): void
  destroy(): void
  _realEnd(callback?: () => void): void
  _removeFromPool(): void
  _resolveNamedPlaceholders(command: Command): void
}

export interface ConnectionWithSocket extends Connection {
  query(options: QueryOptions, callback?: Callback): Command
  execute(options: QueryOptions, callback?: Callback): Command
  prepare(options: QueryOptions, callback: Callback): void
  changeUser(options: Config, callback: Callback): void
  reset(callback: Callback): void
  ping(callback: Callback): void
}

interface Queue<Item> extends Pick<Item[], 'length' | 'push' | 'shift'> {
  get(index: number): Item | undefined
}

export interface Pool extends EventEmitter {
  readonly config: { connectionLimit: number; maxIdle: number; idleTimeout: number; readonly connectionConfig: Config }
  readonly _allConnections: Queue<Connection>
  readonly _freeConnections: Queue<Connection>
  readonly _connectionQueue: Queue<Borrower>
  getConnection(borrower: Borrower): void
  releaseConnection(connection: Connection): void
  query(...args: unknown[]): unknown
  execute(...args: unknown[]): unknown
  promise(implementation?: unknown): object
  end(callback?: (error?: unknown) => void): void
}

export const driver = mysql as unknown as Mysql2Library & {
  readonly Pool: new (options: { config: Pool['config'] }) => Pool
  readonly PoolConnection: new (pool: Pool, options: { config: Config }) => Connection
  readonly ConnectionConfig: {
    new (config: Config): Config
    parseUrl(url: string): Config
    getCharsetNumber(charset: unknown): number
  }
  createQuery(sql: unknown, values: unknown, callback: unknown, config: Config): Command
}

/** Given a stream, and told that it is the server's side, a connection opens nothing and starts no handshake. */
export function withoutSocket(config: Config): { config: Config } {
  return { config: { ...config, stream: new EventEmitter(), isServer: true, connectTimeout: 0 } }
}

/** Each of mysql2's objects that the routing pool reaches into, with the private names that it uses there. */
export function privateUses(pool: Pool): [object, readonly string[]][] {
  const connection = new driver.PoolConnection(pool, withoutSocket(pool.config.connectionConfig))
  return [
    [pool, MYSQL2.privateNames],
    [connection, ['_pool', '_statements', '_realEnd', '_removeFromPool', '_resolveNamedPlaceholders']],
    [driver.createQuery('', [], undefined, {}), ['onResult', '_queryOptions', '_connection']],
  ]
}
