import type { Reading } from '../servers/server.ts'
import { type Instant, NEVER } from '../time.ts'
import { elect, isRival, leadershipAfter } from './election.ts'
import { moved, sampled } from './primary.ts'
import { afterAnswer, out, restarted } from './replica.ts'
import { isBalanced, withSighting } from './sightings.ts'
import { factsOf, type NodeFacts, type NodeId, type Observation, type Topology, UNKNOWN } from './topology.ts'

/** What is known after one more observation. It has no clock and no effect. */
export function update(topology: Topology, observation: Observation): Topology {
  const { node } = observation
  const facts = topology.nodes.get(node)
  const next = topology.incarnations + 1
  if (observation.type === 'added') return withFacts(topology, node, restarted(UNKNOWN, next))
  if (facts === undefined) return topology
  const isPrimary = node === topology.primary

  switch (observation.type) {
    case 'removed':
      return { ...topology, nodes: new Map([...topology.nodes].filter(([other]) => other !== node)) }
    case 'failed': {
      const { state, fault, probedAt } = observation
      const isRefusing = state === 'misconfigured'
      const unheard = probedAt !== undefined && { probedAt, isUnreachable: true, isRefusing, writableSince: undefined }
      const judged = { ...facts, ...unheard, verdicts: facts.verdicts + 1 }
      const known = isPrimary ? ({ ...judged, state: 'down', fault } as const) : out(judged, state, fault, next)
      const after = withFacts(topology, node, known)
      return probedAt === undefined ? after : reconsidered(after, node, probedAt)
    }
    case 'met': {
      const after = withFacts(topology, node, sighted(facts, observation.identity, observation.at, next))
      const isOther = isPrimary && observation.identity !== facts.reading?.identity
      return isOther ? reconsidered(after, node, observation.at) : after
    }
    case 'answered': {
      const { reading, askedAt, at } = observation
      const known = sighted(heard(topology, facts, reading, askedAt, at), reading.identity, at, next)
      if (!isPrimary) {
        return reconsidered(withFacts(topology, node, judged(topology, known, reading, askedAt, at, next)), node, at)
      }
      const answered = withFacts(topology, node, { ...known, state: 'healthy', reading, answeredAt: at })
      const after = reconsidered(answered, node, at, true)
      return after.primary === node ? sampled(after, facts.reading, reading, askedAt) : after
    }
  }
}

function withFacts(topology: Topology, node: NodeId, facts: NodeFacts): Topology {
  const incarnations = Math.max(topology.incarnations, facts.incarnation)
  return { ...topology, nodes: new Map(topology.nodes).set(node, facts), incarnations }
}

function heard({ limits }: Topology, facts: NodeFacts, reading: Reading, askedAt: Instant, at: Instant): NodeFacts {
  const isUnbroken = reading.identity === facts.reading?.identity && askedAt - facts.probedAt <= limits.cycleMs
  const writableSince = reading.writable === false ? undefined : ((isUnbroken ? facts.writableSince : at) ?? at)
  const past = facts.past !== undefined && reading.writable === false ? 'retired' : facts.past
  return {
    ...facts,
    probedAt: askedAt,
    isUnreachable: false,
    isRefusing: false,
    writableSince,
    past,
    verdicts: facts.verdicts + 1,
  }
}

/** Nothing that was proven of one server holds for the next at its address, which serves only once it has answered. */
function sighted(facts: NodeFacts, identity: string, at: Instant, incarnation: number): NodeFacts {
  // A server that does not say who it is has not thereby become another.
  if (identity === '') return facts
  const sightings = withSighting(facts.sightings, identity, at)
  const isSame = identity === (facts.sightings.current ?? identity) || isBalanced(facts.sightings, at)
  if (isSame) return { ...facts, sightings }
  return { ...restarted(facts, incarnation), sightings, trust: 'unseen', servesUntil: NEVER }
}

/** A replica has answered. With failover, one that is writable or was the primary may follow nobody. */
function judged(
  topology: Topology,
  facts: NodeFacts,
  reading: Reading,
  askedAt: Instant,
  at: Instant,
  incarnation: number,
): NodeFacts {
  if (topology.limits.failover && isRival(topology, reading)) {
    const message = facts.past === 'deposed' ? 'it is writable, though it is no longer the primary' : 'it is writable'
    return out({ ...facts, reading, answeredAt: at }, 'promoted', { code: undefined, message }, incarnation)
  }
  const after = afterAnswer(topology, facts, reading, askedAt, at, incarnation)
  if (after.past === undefined || after.basis !== 'window' || reading.streams) return after
  const message = 'it was the primary, and no position shows that it follows the new one'
  return out(after, 'misconfigured', { code: undefined, message }, incarnation)
}

/** A time with no primary ends only on an answer of the primary, which is then also its first sample. */
function reconsidered(topology: Topology, node: NodeId, at: Instant, primaryAnswered = false): Topology {
  if (!topology.limits.failover) return topology
  const primary = factsOf(topology, topology.primary)
  const leadership = node === topology.primary ? leadershipAfter(topology, primary, at) : topology.leadership
  if (leadership.noPrimary === undefined) return { ...topology, leadership }
  const outcome = elect({ ...topology, leadership }, at)
  if (typeof outcome !== 'number') return { ...topology, leadership: { ...leadership, noPrimary: outcome } }
  if (outcome !== topology.primary) return moved({ ...topology, leadership }, outcome)
  if (!primaryAnswered || primary.reading === undefined) return { ...topology, leadership }
  const holder = { node, reading: primary.reading }
  return {
    ...topology,
    leadership: { noPrimary: undefined, term: leadership.term + 1, holder, at, astray: leadership.astray },
  }
}
