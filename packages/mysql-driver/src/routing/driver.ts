// What is used of mysql2, whose own types leave much of it out. Its private names are all here.
import type { EventEmitter } from 'node:events'
import mysql from 'mysql2'
import type { Mysql2Connection, Mysql2Library } from '../mysql2/types.ts'

export type Config = Record<string, unknown>
export type Callback = (error: unknown, rows?: unknown, fields?: unknown) => void

export interface QueryOptions extends Config {
  readonly sql: string
  readonly values?: unknown
}

/** What `query` and `execute` return. */
export interface Command extends EventEmitter {
  sql: string
  readonly onResult: Callback | undefined
  readonly _queryOptions: QueryOptions
  /** Its stream pauses and resumes this. */
  _connection: unknown
}

export interface Prepared {
  readonly query: string
  close(): void
}

export type Connection = Omit<Mysql2Connection, 'query' | 'end'> & {
  readonly threadId: number
  readonly config: Config
  readonly serverStatus?: number
  query(options: QueryOptions | string, callback?: Callback): Command
  execute(options: QueryOptions, callback?: Callback): Command
  prepare(options: QueryOptions, callback: Callback): void
  readonly _statements: { get(key: string): Prepared | undefined; delete(key: string): void }
  changeUser(options: Config, callback: Callback): void
  reset(callback: Callback): void
  ping(callback: Callback): void
  pause(): void
  resume(): void
  _realEnd(callback: () => void): void
}

export interface PoolConnection extends EventEmitter {
  config: Config
  readonly serverStatus: number
  _pool: Pool | null
  format(sql: string, values: unknown, namedPlaceholders?: unknown): string
  end(callback?: () => void): void
  unprepare(options: QueryOptions | string): void
  destroy(): void
  _resolveNamedPlaceholders(options: QueryOptions): void
  _removeFromPool(): void
}

interface Queue {
  readonly length: number
  get(index: number): PoolConnection | undefined
  push(connection: PoolConnection): void
}

export type Borrower = (error: Error | null, connection?: PoolConnection) => void

export interface Pool extends EventEmitter {
  readonly config: { connectionLimit: number; maxIdle: number; idleTimeout: number; readonly connectionConfig: Config }
  readonly _allConnections: Queue
  readonly _freeConnections: Queue
  readonly _closed: boolean
  getConnection(borrower: Borrower): void
  releaseConnection(connection: PoolConnection): void
  query(...args: unknown[]): unknown
  execute(...args: unknown[]): unknown
  promise(implementation?: unknown): object
  end(callback?: (error?: unknown) => void): void
}

export const POOL_NAMES = ['_allConnections', '_freeConnections', '_closed']
export const CONNECTION_NAMES = ['_removeFromPool', '_realEnd', '_resolveNamedPlaceholders']

export const driver = mysql as unknown as Mysql2Library & {
  readonly Pool: new (options: { config: Pool['config'] }) => Pool
  readonly PoolConnection: { readonly prototype: PoolConnection }
  readonly ConnectionConfig: { new (config: Config): Config; parseUrl(url: string): Config }
  createQuery(sql: unknown, values: unknown, callback: unknown, config: Config): Command
}
