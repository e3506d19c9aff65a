// With failover: which of the known servers takes the writes. Nothing here promotes one.
import { isCrowded, saysFull } from '../servers/failure.ts'
import type { Position } from '../servers/position.ts'
import type { Reading } from '../servers/server.ts'
import { type Instant, NEVER } from '../time.ts'
import { relate } from './relation.ts'
import {
  ASKING,
  factsOf,
  type Leadership,
  type NodeFacts,
  type NodeId,
  type NoPrimary,
  type Topology,
} from './topology.ts'

/** A silent server is asked again only when its probe is given up, which takes less than this many cycles. */
const SILENCE_COUNTS_FOR_CYCLES = 3

interface Contender {
  readonly node: NodeId
  readonly facts: NodeFacts
  /** Its answer to a primary's questions. */
  readonly claim: Reading
}

/** The primary stays the primary for as long as it answers, writable and without a gap, whatever other servers say. */
export function leadershipAfter(topology: Topology, primary: NodeFacts, at: Instant): Leadership {
  const { leadership, limits } = topology
  const { reading, sightings, isUnreachable, isRefusing, fault } = primary
  if (leadership.noPrimary !== undefined) return leadership
  const { identity, timeline } = leadership.holder?.reading ?? {}
  const isThere = reading?.identity === identity && (sightings.current ?? identity) === identity
  const isSame = isThere && reading?.timeline?.id === timeline?.id
  // A changed password or a full server shuts out new connections, while those in the pool still work.
  const isUp = isUnreachable
    ? isRefusing || isCrowded(fault?.code) || (saysFull(fault?.message) && !hasNewRival(topology, primary))
    : reading?.writable !== false
  if (reading !== undefined && isSame && isUp && at - leadership.at <= limits.cycleMs) {
    return { ...leadership, holder: { node: topology.primary, reading }, at }
  }
  const astray = [...topology.nodes].flatMap(([node, { trust }]) => (trust === 'diverged' ? [node] : []))
  return { ...leadership, noPrimary: ASKING, at, astray }
}

/** A pooler also fills up when its server has died. The sign of that is a replica that has been promoted since. */
function hasNewRival(topology: Topology, { answeredAt }: NodeFacts): boolean {
  return contendersIn(topology).some(({ facts }) => (facts.writableSince ?? NEVER) > answeredAt)
}

/** Whether a server that is given as a replica is a writable one of the primary's cluster. */
export function isRival(topology: Topology, reading: Reading): boolean {
  if (reading.writable !== true) return false
  const primary = factsOf(topology, topology.primary).reading ?? topology.leadership.holder?.reading
  if (reading.cluster !== undefined && primary === undefined) {
    const standbys = readingsOf(topology).filter(({ standby }) => standby)
    if (standbys.length > 0)
      return standbys.every(({ cluster }) => cluster === undefined || cluster === reading.cluster)
    return !reading.subscriber && reading.timeline?.id !== 1
  }
  // After a move, the last holder is such a server too.
  const { kind } = relate(primary && { ...primary, identity: 'another' }, reading)
  const isOfCluster = reading.cluster === undefined ? kind !== 'misconfigured' : kind === 'promoted'
  return isOfCluster && reading.identity !== factsOf(topology, topology.primary).reading?.identity
}

/** The one server that should take the writes, or why there is none. */
export function elect(topology: Topology, at: Instant): NodeId | NoPrimary {
  const contenders = contendersIn(topology)
  const noPrimary = (cause: NoPrimary['cause'], about = contenders): NoPrimary => ({
    cause,
    nodes: about.map(({ node }) => node),
  })
  // 1. Every server has been asked since the doubt arose, and since the last of them turned writable.
  const since = Math.max(topology.leadership.at, ...contenders.map(({ facts }) => facts.writableSince ?? at))
  const isHeard = ({ probedAt, isUnreachable, fault }: NodeFacts): boolean => {
    const isSilent = isUnreachable && fault?.code === 'ETIMEDOUT'
    const lastsMs = topology.limits.cycleMs * (isSilent ? SILENCE_COUNTS_FOR_CYCLES : 1)
    return at - probedAt <= lastsMs && (isSilent || probedAt >= since)
  }
  if (![...topology.nodes.values()].every(isHeard)) return noPrimary('asking')
  if (contenders.length === 0) return noPrimary('none')
  // 2. Only one that has all that the others have seen counts. A replica takes over only where that can be shown.
  const others = contenders.filter(({ node }) => node !== topology.primary)
  if (!others.every((each) => sharesHistory(topology, each)))
    return noPrimary(contenders.length > 1 ? 'several' : 'unproven')
  const current = contenders.filter((contender) => isCurrent(topology, contender))
  // 3. Two that were promoted are never told apart by their positions, which only show that one was ahead.
  const promoted = others.filter(({ claim, facts }) => claim.timeline === undefined && facts.past !== 'deposed')
  if (promoted.length > 1) return noPrimary('several', promoted)
  // 4. The present one gives way to a server that has gone on from where it stopped, but not to one that it replaced.
  const present = current.find(({ node }) => node === topology.primary)
  const left = current.filter((contender) => {
    if (present === undefined || contender.claim.timeline !== undefined) return true
    if (contender !== present) return contender.facts.past !== 'deposed' || continues(contender.claim, present.claim)
    return !current.some(({ claim, facts }) => facts.past !== 'deposed' && continues(claim, present.claim))
  })
  if (left.length === 1 && left[0] === present && promoted.length > 0) return noPrimary('several')
  if (left.length === 1) return (left[0] as Contender).node
  return left.length === 0 ? noPrimary('behind') : noPrimary('several', left)
}

function readingsOf({ nodes }: Topology): Reading[] {
  return [...nodes.values()].flatMap(({ reading }) => reading ?? [])
}

/** The writable servers, each once however many addresses lead to it. */
function contendersIn(topology: Topology): Contender[] {
  const found: Contender[] = []
  for (const [node, facts] of topology.nodes) {
    const { reading, isUnreachable } = facts
    if (reading === undefined || isUnreachable || facts.writableSince === undefined) continue
    const contender = { node, facts, claim: reading.asPrimary ?? reading }
    if (node === topology.primary) found.unshift(contender)
    else if (isRival(topology, reading)) found.push(contender)
  }
  return found.filter(({ claim }, index) => found.findIndex((each) => each.claim.identity === claim.identity) === index)
}

/** MySQL has no mark of a cluster, so a stranger is told by never having had the primary's transactions. */
function sharesHistory({ samples: [oldest] }: Topology, { facts, claim }: Contender): boolean {
  if (claim.timeline !== undefined) return true
  if (claim.position === undefined) return false
  if (oldest === undefined || facts.past !== undefined || facts.freshestEver > NEVER) return true
  const applied = facts.reading?.applied ?? facts.reading?.position
  const wasBehind = applied !== undefined && !applied.text.endsWith(':') && has(oldest, applied)
  return wasBehind || claim.position.covers(oldest.position)
}

function isCurrent(topology: Topology, contender: Contender): boolean {
  const { timeline, position } = contender.claim
  if (timeline !== undefined) return timeline.id >= timelineNeeded(topology, contender)
  // A former primary has come back writable. Its successor may have taken writes that no probe has seen.
  const { holder } = topology.leadership
  if (
    contender.facts.past === 'deposed' &&
    holder !== undefined &&
    holder.node !== contender.node &&
    !hasSteppedDown(topology)
  )
    return false
  return position === undefined || positionsNeeded(topology, contender).every((each) => has(contender.claim, each))
}

/** A contender must be on the highest timeline that has been seen, even on a server that no longer answers. */
function timelineNeeded(topology: Topology, { node, claim }: Contender): number {
  const { holder } = topology.leadership
  const idOf = ({ cluster, timeline }: Reading): number => (cluster === claim.cluster && timeline?.id) || 0
  const highest = Math.max(...readingsOf(topology).map(idOf))
  if (holder === undefined) return highest
  // A promotion starts a timeline, so another server on the last primary's is only its sibling.
  const isSibling = node !== topology.primary && !hasSteppedDown(topology)
  return Math.max(highest, idOf(holder.reading) + (isSibling ? 1 : 0))
}

/** What the replicas have applied, and what any server that may have come after this one has written. */
function positionsNeeded(topology: Topology, { node, claim }: Contender): Position[] {
  const { leadership, nodes, primary } = topology
  const isIncumbent = node === (leadership.holder?.node ?? primary)
  const ofOthers = [...nodes].map(([other, { reading, isUnreachable, past }]) => {
    if (other === primary || other === node || reading?.database !== claim.database) return undefined
    if (reading.writable)
      return isIncumbent && isUnreachable && past !== 'deposed' ? reading.asPrimary?.position : undefined
    return leadership.astray.includes(other) ? undefined : (reading.applied ?? reading.position)
  })
  return ofOthers.filter((position) => position !== undefined)
}

/** Whether the last primary has been made read-only, which shows that somebody has chosen another. */
function hasSteppedDown(topology: Topology): boolean {
  const { holder } = topology.leadership
  return holder !== undefined && factsOf(topology, holder.node).reading?.writable === false
}

/** After two promotions, a server's number can be high enough and yet lie on another branch. `ceiling` shows that. */
function has({ position, ceiling = position }: Pick<Reading, 'position' | 'ceiling'>, wanted: Position): boolean {
  return position !== undefined && ceiling !== undefined && position.covers(wanted) && !wanted.exceeds(ceiling)
}

function continues(later: Reading, earlier: Reading): boolean {
  if (later.position === undefined || earlier.position === undefined) return false
  return has(later, earlier.position) && !has(earlier, later.position)
}
