import type { EventfulPool, PoolPlan, PoolSource, Query, ServerPool } from '@readsplit/core/connections'
import type { DriverOptions } from '../internals.ts'

export type Done = (error: unknown, result?: unknown) => void

/** One server's pool. A `Lease` is a connection in the form that TypeORM's own runner takes it. */
export interface Pool<Lease = unknown> {
  readonly databaseName: string | undefined
  obtain(): Promise<Lease>
  /** Runs one statement, given as TypeORM would give it to the driver. A callback, since promises are dear in a scope. */
  send(lease: Lease, statement: unknown, parameters: unknown, done: Done): void
  giveBack(lease: Lease): void
  /** Reports the loss of the connection, until the function that it returns is called. */
  watch(lease: Lease, onLost: (error: Error) => void): () => void
  /** Whether a stream's statement is over once the stream has closed, however early. */
  readonly stopsWithStream: boolean
  /** Ends a connection that is still sending a result which nobody reads. */
  abandon(lease: Lease): void
}

/** What differs between pg and mysql2. */
export interface DriverKind<Lease> extends Omit<Pool<Lease>, 'obtain' | 'databaseName'> {
  configOf(options: DriverOptions): object
  create(config: object): EventfulPool
  serverPool(plan: PoolPlan, source: PoolSource<never, never>): ServerPool
  connectionOf(lease: Lease): object
  rows(lease: Lease, sql: string): ReturnType<Query>
  /** Looks to a native runner like a connection, and hands each statement to `send`. */
  standIn(send: (statement: unknown, parameters: unknown) => Promise<unknown>): unknown
  /** What the driver would have returned for a write that gave these rows. */
  rawResult(sql: string, rows: readonly unknown[], affected: number): unknown
}

export function query(
  pool: Pick<Pool, 'send'>,
  lease: unknown,
  statement: unknown,
  parameters?: unknown,
): Promise<unknown> {
  return new Promise((resolve, reject) => {
    pool.send(lease, statement, parameters, (error, result) => (error ? reject(error) : resolve(result)))
  })
}
