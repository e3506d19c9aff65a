// The rules for the node that stands as the primary.
import { Beat } from '../servers/heartbeat-position.ts'
import type { Reading } from '../servers/server.ts'
import type { Instant } from '../time.ts'
import { afterNewLog, afterSample, restarted } from './replica.ts'
import { withSample } from './samples.ts'
import { ASKING, factsOf, type NodeFacts, type NodeId, type Topology, UNKNOWN } from './topology.ts'

/** The primary has answered. `before` is its answer before that. */
export function sampled(topology: Topology, before: Reading | undefined, reading: Reading, askedAt: Instant): Topology {
  const { position, shippable, committed, ceiling } = reading
  const newest = topology.samples.at(-1)
  // After a change of server, role or timeline, or a restore, the log may have branched, however the numbers compare.
  const { identity, standby, timeline } = before ?? reading
  const isReplaced =
    identity !== reading.identity ||
    standby !== reading.standby ||
    timeline?.id !== reading.timeline?.id ||
    reading.wasSetBack === true
  // A beat that was only read may be older than any write. An idle probe gives no sample, so it changes nothing.
  const isUnraised = position instanceof Beat && position.kind !== 'raised' && !reading.isIdle
  // While the writes may go elsewhere, its position says nothing of them.
  const provesWrites =
    reading.standby !== true && topology.leadership.noPrimary === undefined && !isUnraised && !reading.hasUnloggedWrites
  const goesOn =
    newest === undefined || (newest.provesWrites === provesWrites && position?.covers(newest.position) === true)
  const isNewLog = isReplaced || !goesOn
  if (reading.isIdle && !isNewLog) return topology
  let samples = isNewLog ? [] : topology.samples
  if (position !== undefined && shippable !== undefined && !reading.isIdle) {
    samples = withSample(samples, {
      at: askedAt,
      firstAt: askedAt,
      position,
      shippable,
      committed: committed ?? position,
      ceiling: ceiling ?? position,
      provesWrites,
    })
  }

  let { incarnations } = topology
  const nodes = new Map(topology.nodes)
  for (const [node, facts] of topology.nodes) {
    if (node === topology.primary) continue
    const next = isNewLog ? afterNewLog(facts) : afterSample(facts, samples, incarnations + 1)
    incarnations = Math.max(incarnations, next.incarnation)
    nodes.set(node, next)
  }
  return { ...topology, nodes, samples, incarnations }
}

/** Another node stands as the primary. It takes writes once it has answered as one, and is elected again. */
export function moved(topology: Topology, successor: NodeId): Topology {
  const incarnations = topology.incarnations + 1
  const nodes = new Map<NodeId, NodeFacts>()
  for (const [node, facts] of topology.nodes) nodes.set(node, afterNewLog(facts))
  const { verdicts, reading, probedAt, writableSince } = factsOf(topology, successor)
  // What it said as a replica is kept only to tell which other servers are of its cluster.
  const claim = reading && { ...reading, position: undefined, shippable: undefined, unavailable: undefined }
  nodes.set(successor, { ...UNKNOWN, verdicts, reading: claim, probedAt, writableSince })
  const former = factsOf(topology, topology.primary)
  const state = former.isUnreachable ? 'down' : 'unknown'
  const asReplica = { ...former, state, reading: undefined, past: 'deposed' } as const
  // It has to be asked again, as a replica, unless it is known not to answer.
  nodes.set(
    topology.primary,
    restarted(former.isUnreachable ? asReplica : { ...asReplica, probedAt: UNKNOWN.probedAt }, incarnations),
  )
  return {
    ...topology,
    primary: successor,
    leadership: { ...topology.leadership, noPrimary: ASKING },
    nodes,
    samples: [],
    incarnations,
  }
}
