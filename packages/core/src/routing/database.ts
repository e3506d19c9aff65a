import { randomUUID } from 'node:crypto'
import type { Endpoint, PoolPlan } from '../connections/endpoint.ts'
import { Node } from '../connections/node.ts'
import { Monitor } from '../monitor/monitor.ts'
import type { Reason } from '../observe/reasons.ts'
import type { WaitStatus } from '../observe/status.ts'
import { Catalog } from '../policy/catalog.ts'
import { ConnectionSetup } from '../policy/connection-setup.ts'
import { Pin } from '../scope/pin.ts'
import type { ReadTrails } from '../scope/read-trail.ts'
import type { RequestState } from '../scope/request-state.ts'
import type { Scope } from '../scope/scope.ts'
import { type Instant, NEVER } from '../time.ts'
import { TokenIssuer } from '../tokens/issuer.ts'
import { PrimaryFingerprint } from '../tokens/primary-fingerprint.ts'
import { TokenReader } from '../tokens/reader.ts'
import type { Call } from './call.ts'
import { changeRoles } from './change-roles.ts'
import { closeDrained, drainReads, drainWhile } from './closing.ts'
import type { Context } from './context.ts'
import { planFor } from './pool-plans.ts'
import { PooledTransaction } from './pooled-transaction.ts'
import { PrimaryGate } from './primary-gate.ts'
import { type Selector, selectorFor } from './selector.ts'

/** A primary and its replicas. */
export class Database<Client = unknown> {
  readonly name: string
  readonly context: Context
  /** The primary as it was configured, from which other servers take their settings. */
  readonly origin: Endpoint<Client>
  primary: Node<Client>
  readonly gate: PrimaryGate<Client> = new PrimaryGate(this)
  replicas: readonly Node<Client>[] = []
  readonly monitor: Monitor
  readonly select: Selector<Node>
  readonly catalog: Catalog
  readonly setup: ConnectionSetup
  readonly issuer: TokenIssuer
  readonly tokens: TokenReader
  /** What a request's pin on this database is filed under. */
  readonly pinKey: string
  /** Every write made through this router, for reads that belong to no request. */
  readonly processPin = new Pin()
  readonly pooledTransaction = new PooledTransaction()
  waits: WaitStatus | undefined
  /** How often the database has been closed. A waiting operation fails if this number changes. */
  closings = 0
  #nodesMade = 0

  constructor(
    name: string,
    primary: Endpoint<Client>,
    context: Context,
    inOtherRole: (endpoint: Endpoint<Client>, plan: PoolPlan) => Endpoint<Client>,
  ) {
    const { settings, reporter, clock } = context
    this.name = name
    this.context = context
    this.primary = new Node(this.#nodesMade++, 'primary', primary)
    this.origin = primary
    this.monitor = new Monitor(name, this.primary, context, (_, node) => {
      const [former, successor] = [this.primary, node as Node<Client>]
      changeRoles(former, successor, (each, role) =>
        inOtherRole(each.endpoint, planFor(context, name, each.name, role)),
      )
      this.replicas = [...this.replicas.filter((replica) => replica !== successor), former]
      this.primary = successor
    })
    this.select = selectorFor<Node>(settings.strategy, {
      random: () => clock.random(),
      lagOf: (replica) => this.monitor.factsOf(replica).lagMs,
      onError: (error) => reporter.callbackFailed('The strategy function', error),
    })
    this.catalog = new Catalog(context, this.monitor)
    this.setup = new ConnectionSetup(this)
    const fingerprint = new PrimaryFingerprint(this.monitor)
    this.issuer = new TokenIssuer(name, this.monitor, fingerprint, context)
    this.tokens = new TokenReader(name, this.monitor, fingerprint, context)
    this.pinKey = `${name} ${primary.address ?? randomUUID()}`
  }

  /** The scope's request, while it is live. */
  requestIn({ request }: Scope): RequestState | undefined {
    return this.#honoursRequest(request) && request.isLive ? request : undefined
  }

  /** What the scope's request has read, which later reads must not fall behind even after it has ended. */
  trailsIn({ request }: Scope): ReadTrails | undefined {
    return this.#honoursRequest(request) ? request.trails : undefined
  }

  /** When the last write that a read must see was acknowledged. `live` is whether `requestIn` found a request. */
  floorIn({ request }: Scope, live: boolean, at: Instant, ownWrites: Instant | undefined): Instant {
    const pin = request?.pins?.get(this.pinKey)
    const ofProcess = ownWrites ?? (live ? NEVER : this.processPin.floor)
    if (live && pin === undefined) return ofProcess
    if (this.pooledTransaction.isOpen(at)) return Number.POSITIVE_INFINITY
    // A request that has ended may have written through another router, which the process's pin knows nothing of.
    return Math.max(pin?.floor ?? NEVER, ofProcess)
  }

  noteWait(ms: number): void {
    const { count = 0, totalMs = 0, longestMs = 0 } = this.waits ?? {}
    this.waits = { count: count + 1, totalMs: totalMs + ms, longestMs: Math.max(longestMs, ms) }
  }

  report(
    node: Node<Client>,
    reason: Reason,
    call: Pick<Call<Client, unknown>, 'statement' | 'model' | 'operation' | 'isInternal'>,
    waitedMs?: number,
  ): void {
    if (call.isInternal) return
    node.counts[reason] = (node.counts[reason] ?? 0) + 1
    const topic = this.context.reporter.topics.route
    if (!topic.wanted) return
    const { statement, operation } = call
    const model = call.model ?? this.context.tables.modelOf(statement.target ?? statement.tables[0] ?? '')
    const role = node === this.primary ? 'primary' : 'replica'
    topic.emit({
      database: this.name,
      role,
      node: node.name,
      reason,
      model,
      operation,
      ...(waitedMs !== undefined && { waitedMs }),
    })
  }

  add(name: string, weight: number, given: unknown, endpoint: Endpoint<Client>): Node<Client> {
    const replica = new Node(this.#nodesMade++, name, endpoint, weight, given)
    this.replicas = [...this.replicas, replica]
    this.monitor.watches.add(replica)
    return replica
  }

  async remove(replica: Node<Client>): Promise<void> {
    this.replicas = this.replicas.filter((other) => other !== replica)
    // It stays watched meanwhile, so that reads are rescued if it goes silent.
    await drainWhile(this.context.clock, () => replica.inFlight > 0)
    // A failover may have promoted the replica meanwhile, or even demoted it again. It is then still in use.
    if (replica === this.primary || this.replicas.includes(replica)) return
    this.monitor.watches.remove(replica)
    await this.#close(replica)
  }

  /** Lets the reads that are under way finish, with the monitor still there to rescue them. */
  async drain(): Promise<void> {
    await this.monitor.awake
    // An operation sent just before closing may still wait for the first probes to find the primary. Let it run.
    if (this.gate.delayed > 0) await this.gate.verdict()
    await drainWhile(this.context.clock, () => this.gate.delayed > 0 && this.gate.isOpen)
    await drainReads(this.context.clock, this.replicas)
    // A read that failed meanwhile has moved to another replica, so wait once more.
    await drainReads(this.context.clock, this.replicas)
  }

  /** Stops probing and ends every pool but that of `origin`. The next read starts everything again. */
  async close(): Promise<void> {
    this.closings++
    this.setup.forget()
    this.monitor.stop()
    this.gate.isReadOnlyByChoice = false
    await Promise.all([this.primary, ...this.replicas].map((node) => this.#close(node)))
  }

  async #close(node: Node<Client>): Promise<void> {
    // pg never answers the reads that are queued in a pool when it ends.
    node.abandonReads()
    const closings = [...new Set([node.endpoint, node.spare])].map((endpoint) => {
      if (endpoint === undefined || endpoint === this.origin) return undefined
      // Writes that are under way get the time that the ORM's own pool would give them.
      return endpoint === this.primary.endpoint ? endpoint.close() : closeDrained(endpoint, this.context)
    })
    await Promise.all(closings)
  }

  #honoursRequest(request: RequestState | undefined): request is RequestState {
    return request !== undefined && (!request.automatic || this.context.settings.autoRequestScope)
  }
}
