import { type HeartbeatFault, heartbeatOf } from '../servers/heartbeat-table.ts'
import type { Reading } from '../servers/server.ts'

/** What a server given as a replica really is to the primary. */
export type Relation =
  | { readonly kind: 'follower' | 'self' }
  /** It may well follow, but positions cannot show it. `why` completes "… because". */
  | { readonly kind: 'unmeasured' | 'promoted' | 'misconfigured'; readonly why: string }
  /** It may well follow, but the primary has changes that it does not send to replicas. */
  | { readonly kind: 'incomplete'; readonly why: string }
  /** The heartbeat was asked for and is not to be had, on it or on the primary. No time window stands in for that. */
  | { readonly kind: 'beatless'; readonly fault: HeartbeatFault }
  /** A standby of this cluster that is on another branch of its log, or may be. */
  | { readonly kind: 'misconfigured'; readonly why: string; readonly sign: 'timeline' | 'stream' }

/** `primary` is the last reading from the primary, if there has been one, and `others` are those of the replicas. */
export function relate(primary: Reading | undefined, replica: Reading, others: readonly Reading[] = []): Relation {
  const identified = primary !== undefined && primary.identity !== '' && replica.identity !== ''
  const sameDatabase = !identified || primary.database === replica.database
  if (identified && sameDatabase && primary.identity === replica.identity) return { kind: 'self' }

  const comparable = primary?.cluster !== undefined && replica.cluster !== undefined
  const otherCluster = comparable && primary.cluster !== replica.cluster
  if (replica.standby === false) {
    if (subscribes(replica, primary)) {
      return byHeartbeat(primary, replica) ?? { kind: 'unmeasured', why: 'it uses logical replication' }
    }
    if (comparable && !otherCluster && sameDatabase) {
      return { kind: 'promoted', why: 'it has been promoted and no longer follows the primary' }
    }
    if (!replica.subscriber) return { kind: 'misconfigured', why: 'it is neither a standby nor a subscriber' }
    const why = replica.slots?.length ? "is not connected to the primary's database" : 'is disabled'
    return { kind: 'misconfigured', why: `its subscription ${why}` }
  }
  if (otherCluster) return { kind: 'misconfigured', why: 'it is a standby of another primary' }
  if (!sameDatabase) return { kind: 'misconfigured', why: "it connects to another database than the primary's" }
  if (primary?.hasUnloggedWrites) {
    return { kind: 'incomplete', why: 'the primary replicates from another server without log_slave_updates' }
  }
  const astray = primary?.standby === false ? strayingOf(primary, replica, others) : undefined
  if (astray !== undefined) return astray

  return byHeartbeat(primary, replica) ?? byPosition(primary, replica)
}

function byHeartbeat(primary: Reading | undefined, replica: Reading): Relation | undefined {
  const own = heartbeatOf(replica)
  if (own === undefined) return undefined
  if (own.fault?.kind === 'copying') return { kind: 'misconfigured', why: own.fault.why }
  const fault = heartbeatOf(primary)?.fault ?? own.fault
  return fault === undefined ? { kind: 'follower' } : { kind: 'beatless', fault }
}

function byPosition(primary: Reading | undefined, replica: Reading): Relation {
  if (primary?.unavailable !== undefined) return { kind: 'unmeasured', why: `on the primary, ${primary.unavailable}` }
  if (replica.unavailable !== undefined) return { kind: 'unmeasured', why: replica.unavailable }
  return { kind: 'follower' }
}

/** A subscription that came with a promoted standby's catalog, or that is to another server, has no slot on the primary. */
function subscribes({ slots = [] }: Reading, primary: Reading | undefined): boolean {
  const served = primary?.standby === false ? primary.slots : undefined
  return slots.some((slot) => served?.includes(slot) ?? true)
}

/** Positions on two branches of a log compare as numbers, but say nothing of each other. */
function strayingOf(primary: Reading, standby: Reading, others: readonly Reading[]): Relation | undefined {
  const [ours, theirs] = [primary.timeline, standby.timeline]
  if (ours !== undefined && theirs !== undefined && theirs.id !== ours.id) {
    // An earlier timeline is only the past, unless the standby was still on it where the primary had left it.
    if (theirs.id > ours.id || (ours.at !== undefined && theirs.at?.covers(ours.at))) {
      const why = `it is on timeline ${theirs.id}, and the primary on timeline ${ours.id}`
      return { kind: 'misconfigured', why, sign: 'timeline' }
    }
  }
  const isRival = (other: Reading): boolean =>
    other.standby === false && other.cluster === primary.cluster && other.identity !== primary.identity
  if (theirs?.isCurrent !== true && others.some((other) => other.feeds && isRival(other))) {
    const why = 'it may follow a promoted replica, and only an account with pg_read_all_stats can see its timeline'
    return { kind: 'misconfigured', why, sign: 'timeline' }
  }
  if (primary.feeds !== false || !standby.streams) return undefined
  return { kind: 'misconfigured', why: 'it streams from a server that the primary does not feed', sign: 'stream' }
}
