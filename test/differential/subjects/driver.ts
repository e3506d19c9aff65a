import type { Readable } from 'node:stream'
import type { RouterOptions } from 'readsplit'

export type Result = { rows: any[]; changed: number | undefined }

/** The ways to send a statement to a pool, or to a client of it. */
export interface Sender {
  query(sql: string, values?: unknown[]): Promise<Result>
  byCallback(sql: string, values?: unknown[]): Promise<Result>
  prepared(sql: string, values?: unknown[]): Promise<Result>
  /** By a query object that asks for rows as arrays. */
  asArrays(sql: string): Promise<Result>
  /** `consume` has to read the stream to its end, or destroy it. */
  stream<T>(sql: string, consume: (rows: Readable) => Promise<T>): Promise<T>
}

export interface Lent extends Sender {
  /** The driver's own object. */
  connection: any
  release(withError: boolean): void
}

/** The pool of pg or of mysql2, plain or routing. */
export interface Driver extends Sender {
  pool: object
  checkOut(byCallback?: boolean): Promise<Lent>
  /** Whether the pool's own counters, where it has public ones, show nothing lent and nobody waiting. */
  isAtRest?(): boolean
  end(): Promise<void>
}

export interface DriverOptions {
  url: string
  poolSize: number
  /** For a listener to send on each new connection. */
  onConnect: string | undefined
  /** For PostgreSQL's start-up packet. */
  startUp: string | undefined
  routing: RouterOptions<any, any> | undefined
}
