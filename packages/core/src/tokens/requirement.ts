import type { MonitorContext } from '../monitor/context.ts'
import { Beat } from '../servers/heartbeat-position.ts'
import type { Instant } from '../time.ts'
import type { NodeFacts, Topology } from '../topology/topology.ts'
import type { TokenEntry } from './format.ts'
import { tokenLifetimeMs } from './lifetime.ts'
import type { PrimaryFingerprint } from './primary-fingerprint.ts'

/** What a token asks of one database's replicas. */
export class TokenRequirement {
  readonly #entry: TokenEntry
  readonly #seenAt: Instant
  readonly #fingerprint: PrimaryFingerprint
  readonly #isReadOnly: boolean
  /** The end of the time window that stands in where there is no position to compare. */
  readonly #stickyUntil: Instant
  /** A sample of the primary taken after this moment covers the token's writes. */
  #coveredAfter: Instant = Number.POSITIVE_INFINITY
  readonly #followsPromotions: boolean
  /** A forged date of expiry buys no longer a hold on the primary than a true one. */
  readonly #lifetimeMs: number
  #isDisproved = false
  /** With failover: another primary acknowledged its writes, and the present one lacks them. */
  #isLost = false

  constructor(
    entry: TokenEntry,
    seenAt: Instant,
    fingerprint: PrimaryFingerprint,
    { clock, settings }: MonitorContext,
  ) {
    this.#entry = entry
    this.#seenAt = seenAt
    this.#fingerprint = fingerprint
    this.#isReadOnly = settings.readOnly !== undefined
    this.#followsPromotions = settings.failover !== undefined
    this.#lifetimeMs = tokenLifetimeMs(settings)
    // A date in the future buys no longer a hold on the primary.
    this.#stickyUntil = seenAt - Math.max(0, clock.date() - entry.issuedAt) + settings.stickyMs
  }

  /** A position that the primary lacked even after the token arrived was lost in a failover, or else is forged. */
  holds({ samples }: Topology, at: Instant, date: number): boolean {
    const { position, expiresAt, server } = this.#entry
    if (this.#isDisproved || expiresAt <= date || (this.#isLost && at > this.#seenAt + this.#lifetimeMs)) return false
    // The token's writes were committed before it reached us, but perhaps on a primary that our probe has yet to meet.
    if (this.#coveredAfter === Number.POSITIVE_INFINITY) {
      this.#coveredAfter = Math.max(this.#seenAt, this.#fingerprint.sureSince(server, at))
    }
    // A primary that lacks a beat may have the writes all the same, and the next beat settles even a forged one.
    if (position === undefined || position instanceof Beat) return true
    const newest = samples.at(-1)
    if (this.#isLost || !newest?.provesWrites || newest.at <= this.#coveredAfter) return true
    // A MariaDB primary's last number can go down when it imports a transaction, but its ceiling keeps the highest.
    const isLacking = !newest.ceiling.covers(position)
    if (server === this.#fingerprint.text || !this.#followsPromotions) {
      this.#isDisproved = isLacking
    } else {
      // After a failover, the new primary's own writes soon pass the token's number, so check where its timeline began.
      const { timeline } = this.#fingerprint.reading ?? {}
      this.#isLost = isLacking || (timeline?.at?.covers(position) === false && this.#fingerprint.wasPrimary(server))
    }
    return !this.#isDisproved
  }

  /** A replica that has all of a sample taken after this moment meets it. */
  get provenAfter(): Instant {
    if (this.#isLost) return Number.POSITIVE_INFINITY
    // The window goes by another machine's clock, and may seem to have ended before the writes were made.
    return this.#entry.position === undefined ? Math.max(this.#stickyUntil, this.#coveredAfter) : this.#coveredAfter
  }

  isMetBy(replica: NodeFacts, { samples }: Topology, at: Instant): boolean {
    const { position, server } = this.#entry
    if (this.#isLost) return false
    if (replica.basis === 'window') return at > this.#stickyUntil
    if (replica.freshAsOf > this.provenAfter) return true
    // Where several servers number the primary's transactions, a high number on a replica does not imply the token's.
    if (position === undefined || this.#fingerprint.reading?.hasSharedDomain) return false
    // Numbers from two logs do not compare. A read-only deployment with no primary to ask has nothing else to go by.
    const isComparable =
      server === this.#fingerprint.text || (this.#isReadOnly && samples.at(-1)?.provesWrites !== true)
    const isTrusted = replica.trust === 'confirmed' || (samples.length === 0 && replica.state === 'healthy')
    return isComparable && isTrusted && replica.reading?.position?.covers(position) === true
  }
}
