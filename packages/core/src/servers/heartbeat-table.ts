import type { DriverError } from './failure.ts'
import type { Query, Reading } from './server.ts'

export const CREATE_HEARTBEAT = 'CREATE TABLE readsplit_heartbeat (id integer PRIMARY KEY, beat bigint NOT NULL)'

/** Why a server gives no beat that can be trusted. */
export interface HeartbeatFault {
  readonly kind: 'missing' | 'denied' | 'unusable' | 'unordered' | 'unsubscribed' | 'copying'
  /** Completes "… because". */
  readonly why: string
  /** Whole sentences. */
  readonly fix: string
}

export interface HeartbeatReading extends Reading {
  readonly heartbeat: { readonly fault: HeartbeatFault | undefined }
}

/** `undefined` for a reading that goes by the server's own positions. */
export function heartbeatOf(reading: Reading | undefined): HeartbeatReading['heartbeat'] | undefined {
  return (reading as Partial<HeartbeatReading> | undefined)?.heartbeat
}

/** What a node's probes do with the table. */
export type Use = 'raise' | 'read' | 'follow'

/** What seldom changes, and so is not asked in every probe. */
export interface Survey {
  /** As GRANT takes it. */
  readonly account: string
  readonly fault: HeartbeatFault | undefined
  /** The name of the cluster, where each of its nodes takes writes. */
  readonly group?: string | undefined
  /** Whether a transaction fails, by default, if another has changed the row since it began. */
  readonly isStrict?: boolean
}

/** `contended` is worth another try at once, and `locked` is not. */
export type Refusal = 'missing' | 'denied' | 'contended' | 'locked'

export interface Raise {
  readonly series: bigint
  /** The raise counts on from here if the row's count is lower. */
  readonly leastCount: bigint
  readonly lockTimeoutMs: number
}

/** The table's SQL on one kind of server. */
export interface HeartbeatTable {
  /** It writes nothing, and leaves no error in the server's log. */
  survey(query: Query, use: Use): Promise<Survey>
  /** `undefined` while there is no row. */
  read(query: Query): Promise<bigint | undefined>
  /**
   * A beat from a raise that began after this call, or `undefined` while there is no row. Processes share
   * raises: the next after the one that they find may be under way already, but the one after that has yet to begin.
   */
  raise(query: Query, raise: Raise, survey: Survey): Promise<bigint | undefined>
  /** Counts from the time of day, so that a row that was deleted does not use its numbers again. */
  insert(query: Query, series: bigint): Promise<void>
  refusalOf(error: DriverError): Refusal | undefined
  /** Whether the server writes each statement that fails to its log. */
  readonly logsErrors: boolean
}

export const MISSING: HeartbeatFault = {
  kind: 'missing',
  why: 'the table readsplit_heartbeat is missing',
  fix: `Run this in a migration, and on each logical subscriber: ${CREATE_HEARTBEAT}`,
}

export function denied(use: Use, account: string): HeartbeatFault {
  const [verb, rights] = use === 'raise' ? ['write', 'SELECT, INSERT, UPDATE'] : ['read', 'SELECT']
  return {
    kind: 'denied',
    why: `the account may not ${verb} readsplit_heartbeat`,
    fix: `If the table is missing, run ${CREATE_HEARTBEAT}. Then run GRANT ${rights} ON readsplit_heartbeat TO ${account}`,
  }
}

export function beatIn(text: string): bigint | undefined {
  return text === '' ? undefined : BigInt(text)
}
