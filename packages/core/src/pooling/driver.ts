// What a driver's package gives the routing pools.
import type { ServerPool } from '../connections/server-pool.ts'
import type { Described } from '../routing/call.ts'
import type { Query } from '../servers/server.ts'

export type Done<Result> = (error: unknown, result?: Result) => void

/** A `busy` connection ends as the driver ends one that is running a statement. `break` waits for nothing. */
export type Ending = 'idle' | 'busy' | 'break'

/** A real connection of the driver's. */
export interface DriverConnection {
  /** What the server last said. It is `undefined` if the driver does not tell. */
  readonly inTransaction: boolean | undefined
  /** Whether the server refused a statement, and the connection is ready for the next. */
  isRefusal(error: unknown): boolean
  /** Runs one of readsplit's own statements. */
  readonly rows: Query
  close(ending: Ending): Promise<unknown>
}

/** One server of a routing pool. */
export interface Server<C extends DriverConnection> {
  readonly pool: Pick<ServerPool, 'plan' | 'keepers'>
  /** Opens a connection that the caller keeps. `onLost` is called if it ends without having been asked to. */
  connect(onLost: (error: Error) => void): Promise<C>
}

/** Calls back once the connection is ready for the next statement. */
export type Send<C, Result = unknown> = (connection: C, done: Done<Result>) => void

/** One statement that a borrower has given to its client. */
export interface Job<C extends DriverConnection, Result = unknown>
  extends Pick<Described, 'statement' | 'sql' | 'parameters'> {
  /** It hands over rows as they come, so it cannot be sent twice. */
  readonly isStream?: boolean
  /** It starts the session afresh with no SQL, as mysql2's `changeUser` does. */
  readonly resetsSession?: boolean
  readonly onlyConnects?: boolean
  readonly send: Send<C, Result>
  /** The result of a write that a read-only deployment did not send. */
  substitute?(supplied: unknown): Result
  /** Answers the borrower. */
  finish(error: unknown, result?: Result): void
}

/** Who is using a client: the pool's hooks before its first loan, its listeners between two loans, or a borrower. */
export type Phase = 'set-up' | 'idle' | 'lent'

/** The object that the driver's pool lends, as its `RoutedClient` sees it. */
export interface PooledClient<C extends DriverConnection> {
  /** Called with each new connection, before the borrower's statements are sent on it. */
  adopt(connection: C): void
  /** The client is of no more use. `shouldReport` says whether a plain client would now emit an error. */
  lose(error: unknown, shouldReport: boolean): void
  /** Called when every statement has been answered. */
  drain?(): void
}

/** The driver's pool, which counts, queues and times the clients. */
export interface DriverPool {
  /** How long it keeps an idle client, or 0 for no limit. */
  idleMs(): number
  hasRoom(): boolean
  /** Changes its limit, and serves the next in its queue if that has made room. */
  resize(by: number): void
  /** Returns false if no client is idle. */
  endIdleClient(): boolean
}
