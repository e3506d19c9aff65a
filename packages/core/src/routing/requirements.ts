import type { Node } from '../connections/node.ts'
import type { Monitor } from '../monitor/monitor.ts'
import type { Settings } from '../options/settings.ts'
import type { ReadTrail } from '../scope/read-trail.ts'
import { type Instant, NEVER } from '../time.ts'
import type { TokenRequirement } from '../tokens/requirement.ts'
import type { NodeFacts } from '../topology/topology.ts'

/** What one read asks of a replica, from one moment on. */
export class Requirements {
  readonly #monitor: Monitor
  readonly #at: Instant
  readonly #settings: Settings
  readonly #tried: readonly Node[] | undefined
  /** When the last write that the read must see was acknowledged. It is infinite while one is still running. */
  floor: Instant = NEVER
  /** At 'request' and 'strong', the moment before which it must see every commit. No time window stands in for that. */
  commits: Instant | undefined
  tokens: readonly TokenRequirement[] | undefined
  /** The request's earlier reads. This read must not see older data than they did. */
  trail: ReadTrail | undefined

  constructor(monitor: Monitor, at: Instant, settings: Settings, tried: readonly Node[] | undefined) {
    this.#monitor = monitor
    this.#at = at
    this.#settings = settings
    this.#tried = tried
  }

  areMetBy(replica: Node): boolean {
    const facts = this.#monitor.factsOf(replica)
    if (!this.#isAvailable(replica, facts) || !this.#hasWrites(facts, facts.freshAsOf)) return false
    const readAt = this.trail?.floorFor(facts.incarnation) ?? NEVER
    if (this.commits === undefined) return this.#isFreshAfter(facts, facts.freshAsOf, readAt)
    // An address that leads to the primary needs no proof, and would get every read while the others wait for theirs.
    if (facts.basis === 'self' && this.#monitor.watches.replicas.some(({ node }) => this.#isOtherInReach(node)))
      return false
    return facts.commitsAsOf > Math.max(this.commits, readAt)
  }

  /** Whether the replica may meet these requirements within `maxWaitMs`, as far as its lag is known. */
  isWithinReach(replica: Node): boolean {
    const { commitLagMs, writeLagMs, freshAsOf } = this.#monitor.factsOf(replica)
    const { maxWaitMs } = this.#settings
    if (this.tokens?.some(({ provenAfter }) => provenAfter > this.#at + maxWaitMs)) return false
    const lacksWrites = this.floor !== NEVER && freshAsOf <= this.floor
    return this.mayBeProven(replica) && (lacksWrites ? writeLagMs : commitLagMs) <= maxWaitMs
  }

  /** Healthy, within `maxLagMs`, and not yet tried. */
  isAvailable(replica: Node): boolean {
    return this.#isAvailable(replica, this.#monitor.factsOf(replica))
  }

  /** Whether another round of probes could show that the replica is fresh enough. */
  mayBeProven(replica: Node): boolean {
    const { basis, commitLagMs } = this.#monitor.factsOf(replica)
    const isMeasured = basis === 'self' || (basis === 'position' && commitLagMs !== Number.POSITIVE_INFINITY)
    return isMeasured && this.isAvailable(replica)
  }

  hasWrites(replica: Node): boolean {
    const facts = this.#monitor.factsOf(replica)
    return this.#hasWrites(facts, facts.freshAsOf)
  }

  /** Whether the replica was ever seen to have the writes. If so, being without it is an outage, and not lag. */
  onceHadWrites(replica: Node): boolean {
    const facts = this.#monitor.factsOf(replica)
    return this.#hasWrites(facts, facts.freshestEver)
  }

  #isOtherInReach(replica: Node): boolean {
    return this.#monitor.factsOf(replica).basis !== 'self' && this.isWithinReach(replica)
  }

  #isAvailable(replica: Node, { servesUntil }: NodeFacts): boolean {
    return this.#at < servesUntil && (this.#tried === undefined || !this.#tried.includes(replica))
  }

  #hasWrites(facts: NodeFacts, freshAsOf: Instant): boolean {
    if (!this.#isFreshAfter(facts, freshAsOf, this.floor)) return false
    return (
      this.tokens === undefined || this.tokens.every((token) => token.isMetBy(facts, this.#monitor.topology, this.#at))
    )
  }

  #isFreshAfter({ basis }: NodeFacts, freshAsOf: Instant, moment: Instant): boolean {
    return moment === NEVER || (basis === 'window' ? this.#at - this.#settings.stickyMs : freshAsOf) > moment
  }
}
