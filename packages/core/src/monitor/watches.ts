import type { Node } from '../connections/node.ts'
import { Announcer } from '../observe/announcer.ts'
import { describeNoPrimary } from '../observe/no-primary.ts'
import { PrimaryChangeAnnouncer } from '../observe/primary-changes.ts'
import type { Failure } from '../servers/failure.ts'
import { SeenBeats } from '../servers/seen-beats.ts'
import { NEVER } from '../time.ts'
import { isBalanced } from '../topology/sightings.ts'
import {
  type Fault,
  factsOf,
  type NodeFacts,
  type NodeId,
  type Observation,
  type Topology,
  topologyOf,
} from '../topology/topology.ts'
import { update } from '../topology/update.ts'
import type { MonitorContext } from './context.ts'
import { longestCycleMs } from './pace.ts'
import { type Observer, Watch } from './watch.ts'

/** Gives both nodes the endpoints for their new roles. */
export type OnMove = (former: Node, successor: Node) => void

/** A watch on each node, the topology that their observations make, and what follows when it changes. */
export class Watches implements Observer {
  readonly seenBeats = new SeenBeats()
  #topology: Topology
  readonly #all = new Map<NodeId, Watch>()
  #replicas: readonly Watch[] | undefined
  readonly #faultDates = new WeakMap<Fault, Date>()
  readonly #context: MonitorContext
  readonly #announcer: Announcer
  readonly #primaryChanges: PrimaryChangeAnnouncer
  readonly #onNews: () => void
  readonly #onMove: OnMove

  constructor(database: string, primary: Node, context: MonitorContext, onNews: () => void, onMove: OnMove) {
    const { settings, reporter } = context
    this.#topology = topologyOf(primary.id, {
      positions: settings.positions !== false,
      failover: settings.failover !== undefined,
      maxLagMs: settings.maxLagMs,
      cycleMs: longestCycleMs(settings),
    })
    this.#context = context
    this.#announcer = new Announcer(database, settings, reporter)
    this.#primaryChanges = new PrimaryChangeAnnouncer(database, reporter, primary, (id) => this.#watchOf(id).node)
    this.#onNews = onNews
    this.#onMove = onMove
    this.#all.set(primary.id, new Watch(primary, this, context))
  }

  get topology(): Topology {
    return this.#topology
  }

  get primary(): Watch {
    return this.#watchOf(this.#topology.primary)
  }

  get replicas(): readonly Watch[] {
    this.#replicas ??= [...this.#all.values()].filter(({ node }) => node.id !== this.#topology.primary)
    return this.#replicas
  }

  get anyReplica(): boolean {
    return this.#all.size > 1
  }

  of(node: Node): Watch | undefined {
    return this.#all.get(node.id)
  }

  /** Why no server takes writes. */
  get whyNoPrimary(): string {
    return describeNoPrimary(this.#topology, (id) => this.#all.get(id)?.node.title ?? 'a removed replica')
  }

  dateOf(fault: Fault): Date {
    return this.#faultDates.get(fault) as Date
  }

  add(node: Node): void {
    this.#all.set(node.id, new Watch(node, this, this.#context))
    this.#replicas = undefined
    this.observe({ type: 'added', node: node.id })
  }

  remove(node: Node): void {
    this.of(node)?.stop()
    this.#all.delete(node.id)
    this.#replicas = undefined
    this.observe({ type: 'removed', node: node.id })
  }

  stop(): void {
    for (const watch of this.#all.values()) watch.stop()
  }

  /** The error itself is not kept: an ORM's message can quote the query and its parameters. */
  readFailed(node: Node, { kind, code }: Failure): void {
    // Reads that fail together are one failure, and must not each lengthen the backoff.
    if (factsOf(this.#topology, node.id).servesUntil === NEVER) return
    // A function can raise the same code, and Prisma does not say which it was. A new probe connection will tell.
    if (kind === 'rejected') {
      this.of(node)?.probe.reconnectSoon()
      return
    }
    const what = kind === 'lost' ? 'lost its connection' : 'was refused a connection'
    const message = `a read ${what}${code === undefined ? '' : ` (${code})`}`
    this.observe({ type: 'failed', node: node.id, state: 'down', fault: { code, message } })
  }

  observe(observation?: Observation): void {
    const before = this.#topology
    const after = observation === undefined ? before : update(before, observation)
    this.#topology = after
    if (after.primary !== before.primary) this.#move(this.#watchOf(before.primary), this.primary)
    if (after.leadership.term !== before.leadership.term) for (const { backoff } of this.replicas) backoff.forgive()
    for (const watch of this.#all.values()) {
      const [was, is] = [factsOf(before, watch.node.id), factsOf(after, watch.node.id)]
      if (was === is) continue
      this.#actOn(watch, was, is)
      this.#announcer.announce(watch.node, before, after)
    }
    if (observation?.type === 'answered' || observation?.type === 'failed') this.#primaryChanges.announce(before, after)
    this.#onNews()
  }

  #watchOf(id: NodeId): Watch {
    return this.#all.get(id) as Watch
  }

  #move(former: Watch, successor: Watch): void {
    for (const watch of [former, successor]) watch.stop()
    this.#onMove(former.node, successor.node)
    for (const { node } of [former, successor]) this.#all.set(node.id, new Watch(node, this, this.#context))
    this.#replicas = undefined
  }

  #actOn(watch: Watch, was: NodeFacts, is: NodeFacts): void {
    const { clock, settings } = this.#context
    const { node, backoff } = watch
    if (is.fault !== undefined && is.fault !== was.fault) {
      this.#faultDates.set(is.fault, new Date(clock.date()))
      backoff.fail()
    }
    const [from, to] = [was.sightings.current, is.sightings.current]
    // The pool's connections then lead to a server that no probe vouches for any more.
    const isReplaced = from !== undefined && to !== undefined && from !== to && !isBalanced(was.sightings, clock.now())
    if (node.id === this.#topology.primary) this.#actOnPrimary(watch, was, is, isReplaced)
    else if (isReplaced && settings.positions) {
      node.endpoint.retire?.('now')
      node.abandonReads()
    }
  }

  #actOnPrimary({ node: { endpoint }, probe }: Watch, was: NodeFacts, is: NodeFacts, isReplaced: boolean): void {
    const { readOnly, failover } = this.#context.settings
    const isDemoted = is.reading?.writable === false && readOnly === undefined
    // Its address is likely to move.
    if (isDemoted) probe.reconnectSoon()
    const failedWith = (facts: NodeFacts, code: string): boolean => facts.isUnreachable && facts.fault?.code === code
    // What waits on a silent server would hold the whole pool for ever.
    if (isReplaced) endpoint.retire?.(failedWith(was, 'ETIMEDOUT') ? 'now' : 'when-idle')
    else if (isDemoted && was.reading?.writable) endpoint.retire?.('when-idle')
    // Those in the pool's queue would reach it if it came back, whether as the primary or not.
    else if (failover && failedWith(is, 'ECONNREFUSED') && !failedWith(was, 'ECONNREFUSED'))
      endpoint.retire?.('with-waiters')
  }
}
