// What a driver's package gives the routing pools.
import type { ServerPool } from '../connections/server-pool.ts'
import type { Described } from '../routing/call.ts'
import type { Query } from '../servers/server.ts'

export type Done<Result> = (error: unknown, result?: Result) => void

/** A real connection of the driver's. */
export interface DriverConnection {
  /** As the server last said. `undefined` if the driver does not tell. */
  readonly inTransaction: boolean | undefined
  /** Whether the server refused a statement, and the connection is ready for the next. */
  isRefusal(error: unknown): boolean
  /** For readsplit's own statements. */
  readonly rows: Query
  /** Ends it as the driver would, and resolves once it has gone. With `mustBreak`, nothing is waited for. */
  close(isBusy: boolean, mustBreak: boolean): Promise<unknown>
}

/** One server of a routing pool. */
export interface Server<C extends DriverConnection> {
  readonly pool: Pick<ServerPool, 'plan' | 'keepers'>
  /** Opens a connection for good. `onLost` is called if it then ends without having been asked to. */
  connect(onLost: (error: Error) => void): Promise<C>
}

/** Calls back once the connection is ready for the next statement. */
export type Send<C, Result = unknown> = (connection: C, done: Done<Result>) => void

/** One statement that a borrower has given to its client. */
export interface Job<C extends DriverConnection, Result = unknown>
  extends Pick<Described, 'statement' | 'sql' | 'parameters'> {
  /** It hands over rows as they come, so it cannot be sent twice. */
  readonly isStream?: boolean
  /** It starts the session afresh, with no SQL. */
  readonly resets?: boolean
  /** It only opens a connection. */
  readonly isInternal?: boolean
  readonly send: Send<C, Result>
  /** The result of a write that a read-only deployment did not send. */
  substitute?(supplied: unknown): Result
  /** Answers the borrower. */
  finish(error: unknown, result?: Result): void
}

/** The object that the driver's pool lends, as its `RoutedClient` sees it. */
export interface Facade<C extends DriverConnection> {
  /** A new connection, before anything is sent on it. */
  adopt(connection: C): void
  /** The client is of no more use. `isNews` if a plain client would now report a lost connection. */
  lose(error: unknown, isNews: boolean): void
  /** It has answered every statement that it was given. */
  drain?(): void
}

/** The driver's pool, which counts, queues and times the clients. */
export interface Lender {
  /** How long it keeps an idle client. 0 for no limit. */
  idleMs(): number
  hasRoom(): boolean
  /** Changes its limit, and serves the next in its queue if that has made room. */
  resize(by: number): void
  /** False if no client is idle. */
  endIdleClient(): boolean
}
