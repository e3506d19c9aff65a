// What is known of one primary and its replicas, as a value. `update` in update.ts gives the next.
import type { Reading } from '../servers/server.ts'
import { type Instant, NEVER } from '../time.ts'
import type { Sample } from './samples.ts'
import { NO_SIGHTINGS, type Sightings } from './sightings.ts'

export type NodeId = number

/** A primary is only ever `unknown`, `healthy` or `down`. */
export type ReplicaState = 'unknown' | 'healthy' | 'lagging' | 'down' | 'misconfigured' | 'promoted'

/** The states in which a node is left alone for a while. */
export type OutState = Extract<ReplicaState, 'down' | 'misconfigured' | 'promoted'>

export interface Fault {
  readonly code: string | undefined
  readonly message: string
}

export interface NodeFacts {
  readonly state: ReplicaState
  /** The last one, which stays after the node has recovered. */
  readonly fault: Fault | undefined
  /** The last answer, and when it arrived. */
  readonly reading: Reading | undefined
  readonly answeredAt: Instant
  /** When the last probe that came to anything was sent, and whether it got no answer. */
  readonly probedAt: Instant
  readonly isUnreachable: boolean
  /** It got none because the server, which is running, turned the account or the probe's questions down. */
  readonly isRefusing: boolean
  /** Since when each probe has found the same server there, writable. */
  readonly writableSince: Instant | undefined
  /** It has lost the primary's place: `deposed` until it is seen read-only, and then `retired`. */
  readonly past: 'deposed' | 'retired' | undefined
  /** How many answers and failures have been judged. */
  readonly verdicts: number
  readonly sightings: Sightings
  /** A new number whenever the server may have restarted or been replaced, since it can then have less than before. */
  readonly incarnation: number
  /** What its freshness goes by: its position, nothing because it is the primary, or a time window. */
  readonly basis: 'position' | 'self' | 'window'
  /** Why it goes by a time window, unless the settings ask for that. */
  readonly whyWindow: string | undefined
  /**
   * Whether its position is known to lie on the primary's log. `unseen` is `pending` with no earlier answer to go by,
   * and `provisional` is `confirmed` once the next sample has not shown it to be ahead.
   */
  readonly trust: 'unseen' | 'pending' | 'provisional' | 'confirmed' | 'diverged'
  /** It has all that the primary had written at this moment, flushed or not. */
  readonly freshAsOf: Instant
  /** The same, but not forgotten when it fails. */
  readonly freshestEver: Instant
  /** It has every commit acknowledged before this moment. */
  readonly commitsAsOf: Instant
  /** It has everything that the primary could ship at this moment. */
  readonly currentAsOf: Instant
  /** It is healthy and within `maxLagMs` until this moment, unless another answer extends that. */
  readonly servesUntil: Instant
  /** How far behind it certainly was when it last answered. */
  readonly lagMs: number | undefined
  /** The same, by the measures of `freshAsOf` and `commitsAsOf`. */
  readonly writeLagMs: number
  readonly commitLagMs: number
}

export interface Limits {
  readonly positions: boolean
  readonly failover?: boolean
  readonly maxLagMs: number
  /** The longest that the next answer can take to come. */
  readonly cycleMs: number
}

/** Why no server takes writes. */
export interface NoPrimary {
  readonly cause: 'asking' | 'none' | 'several' | 'behind' | 'unproven'
  /** The writable servers that it is about. */
  readonly nodes: readonly NodeId[]
}

/** With failover: whether the node that stands as the primary is known to be it. election.ts has the rules. */
export interface Leadership {
  /** `undefined` while it is. */
  readonly noPrimary: NoPrimary | undefined
  /** Goes up each time that a server is confirmed after a time with no primary. */
  readonly term: number
  /** The last that was known to be the primary, and its last answer as such. */
  readonly holder: { readonly node: NodeId; readonly reading: Reading } | undefined
  /** When that was last borne out or, while there is no primary, when it fell into doubt. */
  readonly at: Instant
  /** The replicas that had already left its log by then. */
  readonly astray: readonly NodeId[]
}

export interface Topology {
  readonly limits: Limits
  readonly primary: NodeId
  readonly leadership: Leadership
  readonly nodes: ReadonlyMap<NodeId, NodeFacts>
  /** Of the primary's present log, oldest first. */
  readonly samples: readonly Sample[]
  /** How many incarnations have been numbered. */
  readonly incarnations: number
}

export type Observation = { readonly node: NodeId } & (
  | { readonly type: 'added' | 'removed' }
  /** The answer to a probe that was sent at `askedAt`. */
  | { readonly type: 'answered'; readonly reading: Reading; readonly askedAt: Instant; readonly at: Instant }
  /** Another connection to the node's address has reached the server with this identity. */
  | { readonly type: 'met'; readonly identity: string; readonly at: Instant }
  /** `probedAt` is absent where it was a read that failed. */
  | { readonly type: 'failed'; readonly state: OutState; readonly fault: Fault; readonly probedAt?: Instant }
)

export const UNKNOWN: NodeFacts = {
  state: 'unknown',
  fault: undefined,
  reading: undefined,
  answeredAt: NEVER,
  probedAt: NEVER,
  isUnreachable: false,
  isRefusing: false,
  writableSince: undefined,
  past: undefined,
  verdicts: 0,
  sightings: NO_SIGHTINGS,
  incarnation: 0,
  basis: 'position',
  whyWindow: undefined,
  trust: 'unseen',
  freshAsOf: NEVER,
  freshestEver: NEVER,
  commitsAsOf: NEVER,
  currentAsOf: NEVER,
  servesUntil: NEVER,
  lagMs: undefined,
  writeLagMs: 0,
  commitLagMs: 0,
}

export const ASKING: NoPrimary = { cause: 'asking', nodes: [] }

export function topologyOf(primary: NodeId, limits: Limits): Topology {
  const leadership = {
    noPrimary: limits.failover ? ASKING : undefined,
    term: 0,
    holder: undefined,
    at: NEVER,
    astray: [],
  }
  return { limits, primary, leadership, nodes: new Map([[primary, UNKNOWN]]), samples: [], incarnations: 0 }
}

export function factsOf(topology: Topology, node: NodeId): NodeFacts {
  return topology.nodes.get(node) ?? UNKNOWN
}

export function isOut(state: ReplicaState): state is OutState {
  return state === 'down' || state === 'misconfigured' || state === 'promoted'
}
