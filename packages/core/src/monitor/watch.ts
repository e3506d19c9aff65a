import type { Node } from '../connections/node.ts'
import { describeProbeError } from '../observe/probe-error.ts'
import type { Role } from '../options/options.ts'
import { readerFor } from '../servers/readers.ts'
import type { SeenBeats } from '../servers/seen-beats.ts'
import type { Query, Reader, Reading } from '../servers/server.ts'
import { type Cancel, type Instant, NEVER } from '../time.ts'
import { isBalanced } from '../topology/sightings.ts'
import { factsOf, type Observation, type Topology } from '../topology/topology.ts'
import { Backoff } from './backoff.ts'
import type { MonitorContext } from './context.ts'
import { DEADLINE_STEPS } from './deadlines.ts'
import { SHORTEST_ROUND_MS } from './pace.ts'
import { Probe } from './probe.ts'

/** A probe counts as unanswered after one timeout, but may finish: a distant server is slow to connect to. */
const TIMEOUTS_BEFORE_GIVING_UP = 5

/** The monitor, as a watch sees it. */
export interface Observer {
  readonly topology: Topology
  readonly seenBeats: SeenBeats
  of(node: Node): Watch | undefined
  /** With nothing, the news is only that a probe has ended. */
  observe(observation?: Observation): void
}

/** An `idle` probe is only after the server's role, and a `brief` one only after its position. */
type Question = 'full' | 'idle' | 'brief'

interface Attempt {
  readonly askedAt: Instant
  /** False for one that is sent only to find out whether reads in flight need rescuing. */
  readonly counts: boolean
  silent: boolean
  cancel: Cancel
}

/** Probes one node, one probe at a time, and turns what happens into observations. */
export class Watch {
  readonly node: Node
  readonly probe: Probe
  readonly backoff: Backoff
  /** When the last probe began, and when the last that has ended or gone silent did. */
  askedAt: Instant = NEVER
  settledAskedAt: Instant = NEVER
  /** When the connection that gave the last answer was opened. */
  connectedAt: Instant = NEVER
  /** For the status of a promoted standby, whose answers have none. */
  lastPosition: string | undefined
  /** Its address may be about to move, so new connections are asked where they lead. */
  hasRefusedWrites = false
  readonly #observer: Observer
  readonly #context: MonitorContext
  readonly #readers: Record<Role, Reader>
  readonly #extraProbes = new Set<Probe>()
  readonly #checkConnection = (query: Query): Promise<void> => this.#identify(query)
  #attempt: Attempt | undefined
  #askedInFullAt: Instant = NEVER
  /** The server whose address was last tried with further connections. */
  #surveyed: string | undefined

  constructor(node: Node, observer: Observer, context: MonitorContext) {
    this.node = node
    this.probe = new Probe(node.endpoint, context)
    this.backoff = new Backoff(context.clock)
    this.#observer = observer
    this.#context = context
    const { server, settings } = context
    const reader = (role: Role): Reader => readerFor(server, role, settings, observer.seenBeats)
    this.#readers = { primary: reader('primary'), replica: reader('replica') }
    node.endpoint.onConnection?.(this.#checkConnection)
  }

  get isBusy(): boolean {
    return this.#attempt !== undefined
  }

  /** Its probe has timed out, and another would only queue behind it. */
  get isSilent(): boolean {
    return this.#attempt?.silent === true
  }

  /** False once its node has changed roles, and so has another watch. */
  get #isInCharge(): boolean {
    return this.#observer.of(this.node) === this
  }

  get #role(): Role {
    return this.node.id === this.#observer.topology.primary ? 'primary' : 'replica'
  }

  /** Sends a probe, unless one is out or the node is being left alone. */
  check(question: Question = 'full'): void {
    // Reads still waiting on an ejected replica cannot wait out its backoff, so it is probed, but only for their sake.
    const lacksPrimary = this.#observer.topology.leadership.noPrimary !== undefined
    const counts = this.#role === 'primary' || lacksPrimary || !this.backoff.waiting
    if (this.#attempt !== undefined || (!counts && !this.node.reads.some(Boolean))) return
    const attempt: Attempt = { askedAt: this.#context.clock.now(), counts, silent: false, cancel: () => {} }
    this.#attempt = attempt
    this.askedAt = attempt.askedAt
    this.#countSilence(attempt, 1, 1)
    const brief = question === 'brief' && !lacksPrimary && attempt.askedAt - this.#askedInFullAt < SHORTEST_ROUND_MS
    if (!brief) this.#askedInFullAt = attempt.askedAt
    // A beat is a write, and while no primary is confirmed this may be a server that is no longer the primary.
    this.probe
      .ask((query) => this.#read(query, question === 'idle' || lacksPrimary, brief))
      .then(
        (reading) => this.#answered(attempt, reading),
        (error) => this.#failed(attempt, error),
      )
  }

  /** Drops its connections, and whatever answer was on its way. */
  stop(): void {
    this.#attempt?.cancel()
    this.#attempt = undefined
    this.probe.close()
    for (const extra of this.#extraProbes) extra.close()
    this.#extraProbes.clear()
  }

  #read(query: Query, idle: boolean, brief: boolean): Promise<Reading> {
    const { failover, readOnly } = this.#context.settings
    const read = this.#readers[this.#role](query, idle, brief)
    if (failover === undefined) return read
    return read.then(async (reading) => {
      // A read-only deployment's account may well have read-only sessions on the primary too.
      if (this.#role === 'primary')
        return readOnly && reading.standby === false ? { ...reading, writable: true } : reading
      // Without a timeline, only its own log shows what it has.
      const mayTakeOver = reading.writable === true && reading.timeline === undefined
      return mayTakeOver ? { ...reading, asPrimary: await this.#readers.primary(query, true) } : reading
    })
  }

  /** In steps, so that a blocked event loop uses up one instead of making a healthy server look silent. */
  #countSilence(attempt: Attempt, steps: number, silentSteps: number): void {
    const { clock, settings } = this.#context
    const { probeTimeoutMs } = settings
    const heardAt = this.node.lastAnswerAt
    // The last step is short: timers run before sockets are read, and an answer may already be waiting.
    const isLast = silentSteps === DEADLINE_STEPS + 1 && !attempt.silent
    attempt.cancel = clock.after(isLast ? 0 : probeTimeoutMs / DEADLINE_STEPS, () => {
      if (steps > DEADLINE_STEPS * TIMEOUTS_BEFORE_GIVING_UP) {
        this.stop()
        if (this.#role === 'replica') this.node.endpoint.abort()
        return this.#unanswered(attempt, probeTimeoutMs * TIMEOUTS_BEFORE_GIVING_UP)
      }
      // A server that is still answering reads is busy, not dead.
      const isHeard = this.node.lastAnswerAt > heardAt
      attempt.silent ||= isLast && !isHeard
      this.#countSilence(attempt, steps + 1, isHeard ? 1 : silentSteps + 1)
      if (isLast && !isHeard) this.#unanswered(attempt, probeTimeoutMs)
    })
  }

  #unanswered({ askedAt }: Attempt, ms: number): void {
    this.settledAskedAt = askedAt
    const [fault, probedAt] = [{ code: 'ETIMEDOUT', message: `no answer in ${ms} ms` }, this.#context.clock.now()]
    this.#observer.observe({ type: 'failed', node: this.node.id, state: 'down', fault, probedAt })
    this.node.abandonReads()
  }

  /** False if the attempt has been dropped. */
  #end(attempt: Attempt): boolean {
    if (this.#attempt !== attempt) return false
    attempt.cancel()
    this.#attempt = undefined
    this.settledAskedAt = attempt.askedAt
    return true
  }

  #failed(attempt: Attempt, error: unknown): void {
    if (!this.#end(attempt)) return
    const { passing, ...fault } = describeProbeError(error, this.#context.server)
    const state = passing ? 'down' : 'misconfigured'
    this.#observer.observe({ type: 'failed', node: this.node.id, state, fault, probedAt: attempt.askedAt })
    this.node.abandonReads()
  }

  #answered(attempt: Attempt, reading: Reading): void {
    if (this.#attempt !== attempt) return
    if (attempt.counts && this.#isWorthSurveying(reading)) {
      this.#survey(attempt, reading)
      return
    }
    this.#end(attempt)
    this.connectedAt = this.probe.openedAt
    this.lastPosition = reading.position?.text ?? this.lastPosition
    const { askedAt, counts } = attempt
    const at = this.#context.clock.now()
    this.#observer.observe(counts ? { type: 'answered', node: this.node.id, reading, askedAt, at } : undefined)
  }

  #isWorthSurveying({ identity, position }: Reading): boolean {
    const { settings, clock } = this.#context
    if (identity === this.#surveyed || position === undefined || !settings.positions) return false
    const { sightings } = factsOf(this.#observer.topology, this.node.id)
    return this.#role === 'replica' && !isBalanced(sightings, clock.now())
  }

  /** On meeting a server, sees whether other connections to its address meet the same one. */
  #survey(attempt: Attempt, reading: Reading): void {
    const { clock, server, settings } = this.#context
    const met = new Set([reading.identity])
    const extras = [0, 1].map(() => new Probe(this.node.endpoint, this.#context))
    let done = false
    const finish = (): void => {
      if (done) return
      done = true
      for (const extra of extras) {
        extra.close()
        this.#extraProbes.delete(extra)
      }
      if (this.#attempt !== attempt) return
      if (met.size === 1) {
        this.#surveyed = reading.identity
        this.#answered(attempt, reading)
        return
      }
      // The address may have just moved. Only a new connection that meets the first server again shows a balancer.
      for (const identity of met) this.#observer.observe({ type: 'met', node: this.node.id, identity, at: clock.now() })
      this.stop()
      this.check()
    }
    attempt.cancel()
    attempt.cancel = clock.after(settings.probeTimeoutMs / 4, finish)
    for (const extra of extras) this.#extraProbes.add(extra)
    void Promise.allSettled(
      extras.map(async (extra) => met.add((await extra.ask(server.identify)) || reading.identity)),
    ).then(finish)
  }

  /** A probe vouches only for connections that lead where it does, so each new one in the pool is asked. */
  async #identify(query: Query): Promise<void> {
    const { server, clock, settings } = this.#context
    const { nodes, primary } = this.#observer.topology
    const matters =
      this.#role === 'replica'
        ? settings.positions
        : settings.failover || this.hasRefusedWrites || (settings.positions && nodes.size > 1)
    // A connection that cannot answer fails its first read too.
    const identity = matters && this.#isInCharge ? await server.identify(query).catch(() => '') : ''
    const { sightings } = factsOf(this.#observer.topology, this.node.id)
    // The primary's pool is used before any probe, so its first connection counts as a sighting.
    const known = sightings.current ?? (this.node.id === primary ? undefined : identity)
    if (identity === '' || identity === known || !this.#isInCharge) return
    if (known !== undefined && !isBalanced(sightings, clock.now())) this.#reconnect()
    this.#observer.observe({ type: 'met', node: this.node.id, identity, at: clock.now() })
  }

  /** A round waits for the primary's probe, so one that is dropped is sent again. */
  #reconnect(): void {
    const wasBusy = this.isBusy
    this.stop()
    if (wasBusy && this.#role === 'primary') this.check()
  }
}
