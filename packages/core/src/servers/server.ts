import type { Role } from '../options/options.ts'
import type { FunctionName } from '../sql/statement.ts'
import type { FailureReader } from './failure.ts'
import type { Position } from './position.ts'

export type Row = Readonly<Record<string, unknown>>
export type Query = (sql: string) => Promise<readonly Row[]>

/** A branch of PostgreSQL's log. Each promotion or point-in-time recovery starts one with a higher number. */
export interface Timeline {
  readonly id: number
  /** A position at which the server was on it. */
  readonly at: Position | undefined
  /** False if the server may have gone on to a later one since. */
  readonly isCurrent: boolean
}

/** What a server said about itself in one probe. */
export interface Reading {
  /** Differs between any two servers. */
  readonly identity: string
  /** The same on a primary and its physical replicas, where the server has such a mark. */
  readonly cluster: string | undefined
  readonly database: string
  /** Whether it follows another server, where it can tell. A MySQL primary that is read-only is taken to. */
  readonly standby: boolean | undefined
  /** Whether the server takes writes, where it can tell. */
  readonly writable?: boolean | undefined
  /** Whether this database has a logical subscription, enabled or not. */
  readonly subscriber: boolean
  /** This database's logical slots: on a primary those in use, on a replica those of its enabled subscriptions. */
  readonly slots?: readonly string[] | undefined
  readonly timeline?: Timeline | undefined
  /** Whether it is streaming its log to any server, and whether it is being streamed one. */
  readonly feeds?: boolean | undefined
  readonly streams?: boolean | undefined
  /** On a primary, covers every commit acknowledged so far. On a replica, what reads there can see. */
  readonly position: Position | undefined
  /** On a primary, the part of `position` that replicas can be sent yet. */
  readonly shippable: Position | undefined
  /** On a primary, a nearer position than `position` that covers every acknowledged commit too, where there is one. */
  readonly committed?: Position | undefined
  /** On a primary, the most that a replica can have, where commits under way put that beyond `position`. */
  readonly ceiling?: Position | undefined
  /** On a replica, what it got from other servers, where `position` also holds what it wrote itself. */
  readonly applied?: Position | undefined
  /** On a replica that is writable and may take over, what it says when asked as a primary is. */
  readonly asPrimary?: Reading | undefined
  /** On a primary, that `position` may leave out commits, because the probe was `idle` and so raised no heartbeat. */
  readonly isIdle?: boolean | undefined
  /** On a primary, that several servers number its transactions, so a higher number need not be a later one. */
  readonly hasSharedDomain?: boolean | undefined
  /** On a primary, that it has changes which no position shows, and which it does not send to its replicas. */
  readonly hasUnloggedWrites?: boolean | undefined
  /** On a primary, that its heartbeat had been set back, as by a restore, and was moved on by this probe. */
  readonly wasSetBack?: boolean | undefined
  /** Something that can make its reads stale and that no position shows, with the fix. It is said once. */
  readonly caution?: string | undefined
  /** Why there is no position. */
  readonly unavailable: string | undefined
}

/**
 * Reads one node, and remembers what does not change between probes. With `idle`, it writes nothing. With `brief`, it
 * may ask only who the server is and where its log stands, and take the rest from the last full answer.
 */
export type Reader = (query: Query, idle?: boolean, brief?: boolean) => Promise<Reading>

/** All that differs between kinds of server. */
export interface Server {
  reader(role: Role): Reader
  /** A reading's `identity` alone. */
  identify(query: Query): Promise<string>
  readonly failureOf: FailureReader
  /** Whether every function of that name is declared not to write. Absent where the server enforces no such thing. */
  onlyReads?(query: Query, name: FunctionName): Promise<boolean>
  /** Whether a relation of that name is a sequence. Absent where replicas show a sequence as the primary does. */
  isSequence?(query: Query, name: string): Promise<boolean>
  readonly replicasRunSerializable: boolean
}

/** Drivers hand text back as strings or buffers. */
export function textOf(row: Row | undefined, column: string): string {
  return String(row?.[column] ?? '')
}

/** A reading from a server that answers, but not the questions about its position. */
export function readingWithoutPosition(unavailable: string): Reading {
  return {
    identity: '',
    cluster: undefined,
    database: '',
    standby: undefined,
    subscriber: false,
    position: undefined,
    shippable: undefined,
    unavailable,
  }
}
