import type { Account } from './accounts'
import type { Runtime } from './system/runtime'
import type { Row, Server } from './types'

/** What differs by server. */
export interface Engine {
  readonly dialect: 'postgres' | 'mysql'
  readonly runtime: Runtime
  query(account: Account, sql: string, params?: unknown[]): Promise<Row[]>
  pause(): Promise<void>
  resume(): Promise<void>
  isPaused(): Promise<boolean>
  /** A position that covers everything committed so far. */
  position(): Promise<string>
  hasReached(position: string): Promise<boolean>
  terminateConnections(): Promise<void>
  idleTransactions(): Promise<string[]>
  shutdown(): Promise<void>
  promote(): Promise<void>
  setReadOnly(readOnly: boolean): Promise<void>
  demote(): Promise<void>
  /** Stops receiving, and returns once all that was received has been applied. */
  detach(): Promise<void>
  follow(port: number, position: () => Promise<string>): Promise<void>
}

/** What it takes to use a cluster again. */
export interface Reset {
  /** The sessions that tests have left open. */
  otherSessions(server: Server): Promise<unknown[]>
  /** Drops the databases and accounts that tests have made, and makes the application's database anew. */
  wipe(primary: Server): Promise<void>
  /** All that a test could have changed outside that database. */
  stateOf(server: Server): Promise<unknown>
}

/** Makes the servers of one cluster. */
export interface Provider {
  create(port: number, role: 'primary' | 'replica'): Promise<Engine>
  close?(): Promise<void>
}
