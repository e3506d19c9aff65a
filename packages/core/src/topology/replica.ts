// The rules for one replica. Each function that may start it afresh is given the `incarnation` to use for that.
import { Beat } from '../servers/heartbeat-position.ts'
import type { Position } from '../servers/position.ts'
import type { Reading } from '../servers/server.ts'
import { type Instant, NEVER } from '../time.ts'
import { type Relation, relate } from './relation.ts'
import { missedSince, type PositionField, reachedBy, type Sample } from './samples.ts'
import { isBalanced } from './sightings.ts'
import { type Fault, factsOf, isOut, type NodeFacts, type OutState, type Topology } from './topology.ts'

const UNPROVEN = { freshAsOf: NEVER, commitsAsOf: NEVER, currentAsOf: NEVER }
const OUT_OF_REACH = { writeLagMs: Number.POSITIVE_INFINITY, commitLagMs: Number.POSITIVE_INFINITY }

const ahead = (): Fault => ({ code: undefined, message: 'it is ahead of the primary, so it follows another server' })

/**
 * A replica that may have restarted can have less than it showed, so what was proven of it is forgotten. A replica that
 * has diverged stays so until `afterAnswer` clears that.
 */
export function restarted(facts: NodeFacts, incarnation: number): NodeFacts {
  const trust = facts.trust === 'diverged' ? 'diverged' : 'unseen'
  return { ...facts, incarnation, trust, ...UNPROVEN }
}

export function out(facts: NodeFacts, state: OutState, fault: Fault, incarnation: number): NodeFacts {
  return { ...restarted(facts, incarnation), state, fault, servesUntil: NEVER, lagMs: undefined }
}

/** The primary is on another log now, as after a failover or a restore, so nothing is proven. */
export function afterNewLog(facts: NodeFacts): NodeFacts {
  return { ...facts, trust: 'unseen', ...UNPROVEN }
}

/** The primary has given a sample. A replica keeps what it last showed, so it can be judged with no new probe. */
export function afterSample(facts: NodeFacts, samples: readonly Sample[], incarnation: number): NodeFacts {
  const [position, newest] = [facts.reading?.position, samples.at(-1)]
  const isFollowed =
    facts.basis === 'position' && facts.reading?.identity === facts.sightings.current && !isOut(facts.state)
  if (!isFollowed || position === undefined || newest === undefined || facts.answeredAt >= newest.at) return facts
  // Being ahead of an earlier sample is normal. Being ahead of a later one is not.
  if (isAhead(position, newest)) return out({ ...facts, trust: 'diverged' }, 'misconfigured', ahead(), incarnation)
  if (facts.trust !== 'confirmed' && facts.trust !== 'provisional') return facts
  return withFreshness({ ...facts, trust: 'confirmed' }, position, samples)
}

export function afterAnswer(
  topology: Topology,
  before: NodeFacts,
  reading: Reading,
  askedAt: Instant,
  at: Instant,
  incarnation: number,
): NodeFacts {
  const { limits, samples } = topology
  const { position } = reading
  const relation = relationOf(topology, before, reading, at)
  const facts = { ...before, reading, answeredAt: at, whyWindow: undefined }
  const serving = { state: 'healthy', servesUntil: at + Math.max(limits.maxLagMs, limits.cycleMs) } as const

  // 1. A server that does not follow this primary, or is not sent all of its changes, gets no reads.
  if ('sign' in relation && relation.sign === 'stream' && !streamedBeforeSample(before, samples)) {
    // It may have connected since the sample. The next round tells, and until then it proves nothing.
    const state = facts.state === 'down' ? 'unknown' : facts.state
    return { ...(facts.trust === 'diverged' ? facts : afterNewLog(facts)), state }
  }
  if (relation.kind === 'promoted' || relation.kind === 'misconfigured') {
    return out(facts, relation.kind, { code: undefined, message: relation.why }, incarnation)
  }
  if (relation.kind === 'incomplete') {
    return out(facts, 'misconfigured', { code: undefined, message: relation.why }, incarnation)
  }
  // 2. The primary itself has everything, unless it has been demoted and the writes go elsewhere.
  if (relation.kind === 'self') {
    const freshAsOf = factsOf(topology, topology.primary).reading?.standby ? NEVER : Number.MAX_VALUE
    const fresh = { freshAsOf, commitsAsOf: freshAsOf, freshestEver: Math.min(at, freshAsOf) }
    return { ...facts, ...serving, ...fresh, basis: 'self', lagMs: 0 }
  }
  // 3. Without positions it serves, and proves nothing. No time window stands in for a heartbeat that is out of order.
  if (relation.kind === 'beatless') {
    return { ...afterNewLog(facts), ...serving, ...OUT_OF_REACH, basis: 'position', lagMs: undefined }
  }
  if (relation.kind === 'unmeasured' || position === undefined) {
    const whyWindow = (relation.kind === 'unmeasured' && relation.why) || undefined
    return { ...afterNewLog(facts), ...serving, basis: 'window', whyWindow, lagMs: undefined }
  }
  // 4. A position that has gone back means a restart.
  const previous = before.reading?.position
  const isRestarted = before.basis !== 'position' || (previous !== undefined && !position.covers(previous))
  const known = { ...(isRestarted ? restarted(facts, incarnation) : facts), basis: 'position' } as const
  // 5. With no sample to compare it with, it serves, and proves nothing.
  const newest = samples.at(-1)
  if (newest === undefined) return { ...afterNewLog(known), ...serving, lagMs: undefined }
  // 6. Its position counts only once it is known to lie on the primary's log.
  // A standby cannot take back what it has replayed, so where logs branch, one that diverged must restart to return.
  const primary = factsOf(topology, topology.primary)
  const isLost = known.trust === 'diverged' && primary.reading?.timeline !== undefined
  const stranded = isStranded(reading, primary.reading)
  const trust = isLost ? 'diverged' : trustIn(position, known.trust, before, newest, stranded)
  if (trust === 'diverged') return out({ ...known, trust }, 'misconfigured', ahead(), incarnation)
  const lagBy = (field: PositionField): number =>
    Math.max(0, Math.round(askedAt - (missedSince(samples, position, field) ?? askedAt)))
  const lags = { writeLagMs: lagBy('position'), commitLagMs: lagBy('committed') }
  let judged: NodeFacts = { ...known, trust }
  if (trust !== 'confirmed') judged = { ...afterNewLog(known), trust }
  // Until it has followed this primary from one sample to another, a leap ahead may be along another branch.
  else if (isAhead(position, newest) && known.freshAsOf <= (samples[0] as Sample).at)
    judged = { ...known, trust: 'provisional' }
  else judged = withFreshness(judged, position, samples)
  // 7. At the newest sample it has no lag. With no primary to confirm it, it may serve untrusted.
  // A sample that is older than a whole round was held up by a frozen process, and says nothing of the present.
  const mayServe = (trust === 'confirmed' && at - newest.at <= limits.cycleMs) || primary.state === 'down'
  if (mayServe && position.covers(newest.shippable)) return { ...judged, ...lags, ...serving, lagMs: 0 }
  // 8. Otherwise the lag shown is what is certain, while whether it serves goes by the worst case.
  const lagMs = lagBy('shippable')
  if (lagMs >= limits.maxLagMs && stranded) {
    const message = "it streams from no server, and has not been seen on the primary's timeline"
    return out(judged, 'misconfigured', { code: undefined, message }, incarnation)
  }
  const servesUntil = judged.currentAsOf + limits.maxLagMs
  return { ...judged, ...lags, state: servesUntil > at ? 'healthy' : 'lagging', servesUntil, lagMs }
}

function relationOf(topology: Topology, { sightings, state }: NodeFacts, reading: Reading, at: Instant): Relation {
  if (!topology.limits.positions) return { kind: 'unmeasured', why: '' }
  if (isBalanced(sightings, at)) return { kind: 'unmeasured', why: 'its address leads to several servers' }
  const primary = factsOf(topology, topology.primary)
  const others = [...topology.nodes.values()].flatMap((other) => other.reading ?? [])
  const relation = relate(
    primary.reading,
    reading,
    others.filter(({ identity }) => identity !== reading.identity),
  )
  // During a failover, a standby rightly follows a successor before the primary's address does.
  if (!('sign' in relation) || primary.state !== 'down' || state === 'misconfigured') return relation
  return relate(primary.reading && { ...primary.reading, standby: undefined }, reading)
}

/** Whether the replica was streaming before the primary's newest sample. An answer from before an outage does not count. */
function streamedBeforeSample({ reading, answeredAt, state }: NodeFacts, samples: readonly Sample[]): boolean {
  return state !== 'down' && reading?.streams === true && answeredAt < (samples.at(-1)?.at ?? Number.POSITIVE_INFINITY)
}

function isStranded({ streams, timeline }: Reading, primary: Reading | undefined): boolean {
  return streams === false && timeline !== undefined && timeline.id < (primary?.timeline?.id ?? 0)
}

/** After a failover, a replica can be left on the old primary's log, where a high number would pass for new writes. */
function trustIn(
  position: Position,
  trust: NodeFacts['trust'],
  before: NodeFacts,
  newest: Sample,
  stranded: boolean,
): NodeFacts['trust'] {
  // A "primary" that is itself a standby can be behind its replicas, and gives no proof to be misled by.
  if (!newest.provesWrites || trust === 'provisional') return 'confirmed'
  const isLevel = position.covers(newest.shippable) && !isAhead(position, newest)
  const previous = before.reading?.position
  const hasMoved = previous !== undefined && position.text !== previous.text
  // If the row was set back before this process started, a paused replica can be level with a beat that is used again.
  const mayBeOldBeat = position instanceof Beat && !hasMoved
  if (isLevel && !stranded && !mayBeOldBeat && trust !== 'diverged') return 'confirmed'
  if (trust === 'unseen' || previous === undefined) return trust === 'diverged' ? trust : 'pending'
  if (before.answeredAt >= newest.at) return trust
  if (isAhead(previous, newest) && (trust !== 'diverged' || isAhead(position, newest))) return 'diverged'
  // A stranded replica stands still while the new primary overtakes it.
  if (!hasMoved) return trust
  // A replica that had diverged and now moves may have been rebuilt. The next round shows whether it follows.
  return trust === 'diverged' ? 'pending' : 'confirmed'
}

function isAhead(position: Position, sample: Sample): boolean {
  return sample.provesWrites && position.exceeds(sample.ceiling)
}

function withFreshness(facts: NodeFacts, position: Position, samples: readonly Sample[]): NodeFacts {
  const provenBy = (field: PositionField): Instant => {
    const sample = reachedBy(samples, position, field)
    return sample?.provesWrites ? sample.at : NEVER
  }
  const freshAsOf = Math.max(facts.freshAsOf, provenBy('position'))
  const commitsAsOf = Math.max(facts.commitsAsOf, freshAsOf, provenBy('committed'))
  const currentAsOf = Math.max(facts.currentAsOf, reachedBy(samples, position, 'shippable')?.at ?? NEVER)
  return { ...facts, freshAsOf, commitsAsOf, currentAsOf, freshestEver: Math.max(facts.freshestEver, freshAsOf) }
}
