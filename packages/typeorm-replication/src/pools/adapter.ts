import type { EventfulPool, PoolPlan, PoolSource, Query, ServerPool, Socket } from '@readsplit/core/connections'
import type { DriverOptions, Lease } from '../internals.ts'

/** One server's pool, which is what the router hands to an operation once it has chosen the server. */
export interface Pool {
  readonly databaseName: string | undefined
  readonly obtain: () => Promise<Lease>
}

/** What differs between pg and mysql2. `Own` is that driver's form of a lease. */
export interface DriverAdapter<Own = Lease> {
  configOf(options: DriverOptions): object
  createPool(config: object): EventfulPool
  serverPool(plan: PoolPlan, source: PoolSource<never, never>): ServerPool
  /** Does what TypeORM's own `obtainMasterConnection` would, with a callback in place of its promises. */
  borrow(pool: never, done: (error: unknown, lease: Own) => void): void
  connectionOf(lease: Own): NodeJS.EventEmitter
  /** Runs one of readsplit's own statements. */
  rows(lease: Own, sql: string): ReturnType<Query>
  /** Runs a statement as TypeORM words it for the driver. It takes a callback, since promises are slow inside a scope. */
  send(lease: Own, statement: unknown, parameters: unknown, done: (error: unknown, result?: unknown) => void): void
  giveBack(lease: Own): void
  socketOf(lease: Own): Socket | undefined
  /** Ends a connection that a native runner has, and that is not fit for another borrower. */
  destroy(lease: Own): void
  /** Whether a stream's statement is over once the stream has closed, however early. */
  readonly stopsWithStream: boolean
  /** Looks to a native runner like a connection, and hands each statement to `send`. */
  standIn(send: (statement: unknown, parameters: unknown) => Promise<unknown>): unknown
  /** What the driver would have returned for a write that gave these rows. */
  rawResult(sql: string, rows: readonly unknown[], affected: number): unknown
}
