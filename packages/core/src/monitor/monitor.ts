import { AsyncLocalStorage } from 'node:async_hooks'
import type { Node } from '../connections/node.ts'
import { arrivalListeners } from '../scope/arrivals.ts'
import { type Cancel, type Instant, NEVER } from '../time.ts'
import type { Sample } from '../topology/samples.ts'
import { factsOf, type NodeFacts, type Topology } from '../topology/topology.ts'
import type { MonitorContext } from './context.ts'
import {
  GRACE_MS,
  GUARD_FOR_MS,
  longestCycleMs,
  roundIntervalMs,
  SHORTEST_ROUND_MS,
  SHORTEST_SAMPLE_GAP_MS,
  SLEEP_AFTER_MS,
} from './pace.ts'
import { Proofs } from './proofs.ts'
import { Waiters } from './waiters.ts'
import { Waking } from './waking.ts'
import { type OnMove, Watches } from './watches.ts'

const NOT_DUE: Instant = Number.POSITIVE_INFINITY

/**
 * Decides when one database's nodes are probed, and wakes those who wait for the answers. A round samples the primary
 * and then each replica. Rounds go on for as long as there is traffic.
 */
export class Monitor {
  readonly watches: Watches
  readonly #context: MonitorContext
  readonly #waiters: Waiters
  readonly #proofs: Proofs
  // Probes must not inherit, and so keep alive, the trace and scope of the request that happened to ask for them.
  readonly #detached = AsyncLocalStorage.snapshot()
  /** A write or a token that outlives a close must not start the rounds again. */
  #activity: 'asleep' | 'running' | 'stopped' = 'asleep'
  /** Until this moment, what is known of the replicas is recent enough to go by. */
  #currentUntil: Instant = NEVER
  #lastUseAt: Instant = NEVER
  #roundAt: Instant = NEVER
  /** The present round is waiting for its sample. */
  #sampling = false
  #hurried = false
  /** The present round is only for failover: nobody needs its positions. */
  #idle = false
  #primaryUsedAt: Instant = NEVER
  /** How many wait for a server that takes writes. */
  #seekers = 0
  /** Somebody wants a sample that is begun after this moment. */
  #sampleAfter: Instant | undefined
  #waking: { readonly rule: Waking; readonly done: Promise<void> } | undefined
  #timer: { readonly at: Instant; readonly cancel: Cancel } | undefined

  constructor(database: string, primary: Node, context: MonitorContext, onMove: OnMove) {
    this.#context = context
    this.#waiters = new Waiters(context.clock)
    this.watches = new Watches(database, primary, context, () => this.#detached(() => this.#step()), onMove)
    this.#proofs = new Proofs(this.watches, context)
  }

  get topology(): Topology {
    return this.watches.topology
  }

  /** Pending while reads are waiting for the first round. */
  get awake(): Promise<void> | undefined {
    return this.#waking?.done
  }

  factsOf(node: Node): NodeFacts {
    return factsOf(this.watches.topology, node.id)
  }

  /**
   * Notes a read. Returns a promise if what is known of the replicas is too old to go by: after a start, a sleep, or
   * a freeze of the whole process. It resolves within a bounded time and never rejects.
   */
  use(at: Instant): Promise<void> | undefined {
    this.#lastUseAt = at
    return at < this.#currentUntil ? undefined : this.#wake()
  }

  /** Keeps rounds going at their ordinary pace, or starts them. */
  noteWrite(at: Instant): void {
    this.#lastUseAt = at
    if (this.#activity === 'asleep' && this.watches.anyReplica) this.#run()
  }

  /** With failover: notes work for the primary, and says whether the node that stands as it has been borne out lately. */
  hasPrimary(at: Instant, heardAfter: Instant): boolean {
    this.#primaryUsedAt = at
    if (this.#activity !== 'running') this.#run()
    const { leadership, limits } = this.topology
    return (
      leadership.noPrimary === undefined &&
      at - leadership.at <= limits.cycleMs &&
      this.watches.primary.settledAskedAt > heardAfter
    )
  }

  /** Asks all servers in quick rounds, until `isOver` or for `ms`. */
  async seekPrimary(isOver: () => boolean, ms: number): Promise<void> {
    const waiting = this.#waiters.until(isOver, ms)
    this.#seekers++
    this.#nudge()
    await waiting
    this.#seekers--
  }

  /** Asks for the next round as early as the rate limit allows. */
  hurry(): void {
    if (this.#hurried || this.#activity === 'stopped' || !this.watches.anyReplica) return
    this.#hurried = true
    this.#run()
  }

  /** Resolves once there has been time for an early round. */
  pause(): Promise<void> {
    this.hurry()
    return this.#waiters.until(() => false, SHORTEST_ROUND_MS + SHORTEST_SAMPLE_GAP_MS)
  }

  /** A sample begun after `moment`, or `undefined` if the primary gives none in time. Callers share probes. */
  async sampleAfter(moment: Instant): Promise<Sample | undefined> {
    const { watches } = this
    const isOver = (): boolean => watches.primary.settledAskedAt > moment || watches.primary.isSilent
    if (!isOver()) {
      this.#sampleAfter = Math.max(this.#sampleAfter ?? NEVER, moment)
      const waiting = this.#waiters.until(isOver, longestCycleMs(this.#context.settings))
      this.#nudge()
      await waiting
    }
    const sample = this.topology.samples.at(-1)
    return sample !== undefined && sample.at > moment ? sample : undefined
  }

  /** Samples the primary after `moment` and follows the replicas closely, until `isOver` or for `ms`. Callers share probes. */
  prove(moment: Instant, isOver: () => boolean, ms: number): Promise<void> {
    const waiting = this.#proofs.waiters.until(isOver, ms)
    this.#wantSample(moment)
    return waiting
  }

  /** Also called as a request arrives. One that makes no query gets its sample, but does not keep the rounds going. */
  readonly #wantSample = (at: Instant): void => {
    this.#proofs.want(at)
    this.#nudge()
  }

  /** Probes every replica now and waits for a verdict on each, without holding up reads that can be routed. */
  async refresh(): Promise<void> {
    const { clock, settings } = this.#context
    await this.#waking?.done
    const deadline = clock.now() + longestCycleMs(settings)
    this.#lastUseAt = clock.now()
    await this.#wake()
    const isOver = (): boolean => {
      const replicas = this.watches.replicas.map(({ node }) => this.factsOf(node))
      // Under writes, a first probe proves nothing, so a lag shorter than a round is no verdict yet.
      const isUnproven = replicas.some(
        ({ state, lagMs = 0 }) => state === 'lagging' && lagMs < roundIntervalMs(settings),
      )
      if (isUnproven) this.hurry()
      return this.#activity !== 'running' || (!isUnproven && replicas.every(({ state }) => state !== 'unknown'))
    }
    if (!isOver()) await this.#waiters.until(isOver, deadline - clock.now())
  }

  /** Ends all probing. The next read starts it again. */
  stop(): void {
    this.#activity = 'stopped'
    arrivalListeners.delete(this.#wantSample)
    this.#proofs.forget()
    this.#waking = undefined
    this.#sampleAfter = undefined
    this.#sampling = false
    this.#hurried = false
    this.#currentUntil = NEVER
    this.#setTimer(NOT_DUE)
    this.#waiters.releaseAll()
    this.#proofs.waiters.releaseAll()
    this.watches.stop()
  }

  #wake(): Promise<void> {
    if (this.#waking !== undefined) return this.#waking.done
    const { clock, settings } = this.#context
    const rule = new Waking(this.topology, settings)
    const cycleMs = longestCycleMs(settings)
    const isOver = (): boolean => rule.isOver(this.topology, clock.now())
    const done = (isOver() ? Promise.resolve() : this.#waiters.until(isOver, cycleMs)).then(() => {
      if (this.#waking?.rule !== rule) return
      this.#waking = undefined
      this.#currentUntil = clock.now() + cycleMs
    })
    this.#waking = { rule, done }
    this.#hurried = true
    this.#run()
    return done
  }

  #run(): void {
    this.#activity = 'running'
    if (this.#context.settings.consistency === 'request') arrivalListeners.add(this.#wantSample)
    this.#setTimer(this.#nextStepAt())
  }

  /** Sends a probe that is due at once, since a timer would add a millisecond to the wait. */
  #nudge(): void {
    const at = this.#nextStepAt()
    if (at <= this.#context.clock.now()) this.#detached(() => this.#step())
    else this.#setTimer(at)
  }

  /** Does whatever is due. It runs on the one timer, and after each observation. */
  #step(): void {
    const { clock, settings } = this.#context
    const { primary } = this.watches
    this.#waiters.review()
    this.#proofs.waiters.review()
    const at = clock.now()
    if (at >= this.#nextRoundAt()) this.#beginRound(at)
    if (at >= this.#nextSampleAt()) primary.check(this.#idle && this.#sampleAfter === undefined ? 'idle' : 'full')
    this.#proofs.check(at)
    if (this.#sampleAfter !== undefined && primary.askedAt > this.#sampleAfter) this.#sampleAfter = undefined
    if (at >= this.#samplingEndsAt()) {
      this.#sampling = false
      for (const watch of this.watches.replicas) watch.check()
      if (this.#roundAt < this.#currentUntil) this.#currentUntil = at + longestCycleMs(settings)
    }
    this.#setTimer(this.#nextStepAt())
  }

  #beginRound(at: Instant): void {
    const usedAt = Math.max(this.#lastUseAt, this.#primaryUsedAt)
    this.#idle = !this.#isNeeded(at)
    if (this.#idle) {
      arrivalListeners.delete(this.#wantSample)
      this.#currentUntil = NEVER
    }
    if (!this.#idle || (this.#context.settings.failover !== undefined && at - usedAt < GUARD_FOR_MS)) {
      this.#roundAt = at
      this.#sampling = true
      this.#hurried = false
    } else this.#activity = 'asleep'
  }

  #isNeeded(at: Instant): boolean {
    if (this.#hurried || this.#waking !== undefined) return true
    if (!this.watches.anyReplica) return false
    if (at - this.#lastUseAt < SLEEP_AFTER_MS || this.#context.reporter.topics.position.listeners.length > 0)
      return true
    // Only a probe can rescue what is stuck on a silent server.
    const { primary } = this.watches
    if (primary.node.inFlight > 0 && this.factsOf(primary.node).state === 'down') return true
    return this.watches.replicas.some(({ node }) => node.inFlight > 0)
  }

  #nextRoundAt(): Instant {
    if (this.#activity !== 'running' || this.#sampling) return NOT_DUE
    const isUrgent = this.#hurried || this.#seekers > 0 || this.#waking?.rule.wantsRound === true
    return this.#roundAt + (isUrgent ? SHORTEST_ROUND_MS : roundIntervalMs(this.#context.settings))
  }

  get #samplesPrimary(): boolean {
    const { positions, failover } = this.#context.settings
    return positions !== false || failover !== undefined
  }

  #nextSampleAt(): Instant {
    const { primary } = this.watches
    const forRound = this.#sampling && this.#samplesPrimary && primary.askedAt < this.#roundAt
    if (primary.isBusy || (!forRound && this.#sampleAfter === undefined)) return NOT_DUE
    return primary.askedAt + SHORTEST_SAMPLE_GAP_MS
  }

  #samplingEndsAt(): Instant {
    const { primary } = this.watches
    if (!this.#sampling) return NOT_DUE
    if (!this.#samplesPrimary || primary.settledAskedAt >= this.#roundAt || primary.isSilent) return NEVER
    if (this.factsOf(primary.node).state !== 'down') return NOT_DUE
    // A primary that is down must not slow the news of its replicas. After a sleep, though, that may be old news.
    return this.#waking === undefined ? NEVER : this.#roundAt + GRACE_MS
  }

  #nextStepAt(): Instant {
    const graceEndsAt = this.#waking?.rule.endsAt ?? NOT_DUE
    const forWaking = graceEndsAt > this.#context.clock.now() ? graceEndsAt : NOT_DUE
    return Math.min(this.#nextRoundAt(), this.#nextSampleAt(), this.#samplingEndsAt(), this.#proofs.nextAt, forWaking)
  }

  #setTimer(at: Instant): void {
    if (at === (this.#timer?.at ?? NOT_DUE)) return
    this.#timer?.cancel()
    this.#timer = undefined
    if (at === NOT_DUE) return
    const { clock } = this.#context
    const due = (): void => {
      this.#timer = undefined
      this.#step()
    }
    this.#timer = { at, cancel: this.#detached(() => clock.after(Math.max(0, at - clock.now()), due)) }
  }
}
