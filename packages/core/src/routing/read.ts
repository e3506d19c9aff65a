import type { Node } from '../connections/node.ts'
import { ReadsplitError } from '../errors.ts'
import type { Reason } from '../observe/reasons.ts'
import { type ReadTrail, type Source, THE_PRIMARY } from '../scope/read-trail.ts'
import type { Scope } from '../scope/scope.ts'
import { type Failure, isConnectionFailure } from '../servers/failure.ts'
import type { Statement } from '../sql/statement.ts'
import type { Instant } from '../time.ts'
import { ABANDONED, attempt } from './attempt.ts'
import type { Call } from './call.ts'
import { type Horizon, horizonOf, warnUnprovable, whyNotWait } from './consistency.ts'
import type { Database } from './database.ts'
import { explainShortage } from './decide.ts'
import { Requirements } from './requirements.ts'
import { ruleFor } from './rule.ts'
import { noReplica } from './status.ts'
import { write } from './write.ts'

/** One plain read, from the choice of a node through any retries. */
export class Read<Client, Result> {
  readonly #database: Database<Client>
  readonly #scope: Scope
  readonly #call: Call<Client, Result>
  /** The call's statement, or a copy in which the catalog has settled what its functions do. */
  readonly #statement: Statement
  readonly #closingsAtStart: number
  trail: ReadTrail | undefined
  /** The node that the read was last sent to. */
  node: Node<Client>
  source: Source = THE_PRIMARY
  #tried: Node[] | undefined
  #stateChecks = 0
  #horizon: Horizon | undefined
  /** How long the read has waited for a replica to catch up with `#horizon`, over all attempts. */
  #waitedMs: number | undefined

  constructor(database: Database<Client>, scope: Scope, call: Call<Client, Result>, statement = call.statement) {
    this.#statement = statement
    this.#database = database
    this.#scope = scope
    this.#call = call
    this.#closingsAtStart = database.closings
    this.node = database.primary
  }

  /** Applies the rules and sends the read. `waited` is true on later passes, so the monitor is awaited only once. */
  send(waited = false): Promise<Result> {
    const database = this.#database
    const { settings, clock } = database.context
    const request = database.requestIn(this.#scope)
    const pin = request?.pins?.get(database.pinKey)
    const rule = ruleFor(database, this.#scope, this.#statement, this.#call, pin)
    if (rule === 'write') return write(database, this.#scope, this.#call, this.#statement)
    this.trail = (database.trailsIn(this.#scope) ?? this.#call.trails)?.for(database)
    if (rule !== 'read' && rule !== 'forced-replica') {
      // A pinned request may return to a replica, whose data must not be older than this read's. Keep its trail.
      if (rule !== 'pinned') this.trail = undefined
      return this.#onPrimary(rule, settings.afterWrite === 'caught-up')
    }

    const at = clock.now()
    this.#horizon ??= horizonOf(database, this.#scope, request, at)
    const waking = waited || database.replicas.length === 0 ? undefined : database.monitor.use(at)
    if (waking !== undefined) return waking.then(() => this.#resume())

    const required = this.#requirements(rule, request !== undefined, at)
    const replica = this.#choose(required)
    if (replica !== undefined) {
      // The first check of the connection's settings may have begun before this read did, so allow a second.
      const asking = this.#stateChecks < 2 ? database.setup.settle(replica.endpoint, this.#call.state) : undefined
      if (asking === undefined) return this.#onReplica(replica, rule, at)
      this.#stateChecks++
      return asking.then(() => this.#resume())
    }
    const pinned = rule === 'read' && pin !== undefined
    const mayWait =
      required.commits !== undefined &&
      required.floor !== Number.POSITIVE_INFINITY &&
      database.replicas.some((each) => required.isAvailable(each))
    if (mayWait) return this.#awaitHorizon(required, at)
    if (!waited && this.#shouldPause(required, at)) return database.monitor.pause().then(() => this.#resume())
    return this.#withoutReplica(required, pinned)
  }

  /** Whether a held connection's replica, which met the consistency level when chosen, may serve this read too. */
  mayUse(replica: Node<Client>): boolean {
    const database = this.#database
    const request = database.requestIn(this.#scope)
    const rule = ruleFor(database, this.#scope, this.#statement, this.#call, request?.pins?.get(database.pinKey))
    if (rule !== 'read' && rule !== 'forced-replica') return false
    const at = database.context.clock.now()
    return this.#requirements(rule, request !== undefined, at).hasWrites(replica)
  }

  #requirements(rule: Reason, isInRequest: boolean, at: Instant): Requirements {
    const database = this.#database
    const required = new Requirements(database.monitor, at, database.context.settings, this.#tried)
    if (rule !== 'read') return required
    required.floor = database.floorIn(this.#scope, isInRequest, at, this.#horizon?.ownWrites)
    required.commits = this.#horizon?.commits
    required.tokens = database.tokens.requirementsOf(this.#scope.request, at)
    required.trail = this.trail
    return required
  }

  #choose(required: Requirements): Node<Client> | undefined {
    const { replicas, select, monitor } = this.#database
    const source = this.trail?.source
    if (source !== undefined) {
      for (const kept of replicas)
        if (monitor.factsOf(kept).incarnation === source && required.areMetBy(kept)) return kept
    }
    // Nearly always all of them qualify, and no list has to be made.
    let all = true
    for (let index = 0; all && index < replicas.length; index++) all = required.areMetBy(replicas[index] as Node)
    const candidates = all ? replicas : replicas.filter((replica) => required.areMetBy(replica))
    return candidates.length === 0 ? undefined : select(candidates)
  }

  /** At 'request' and 'strong', waits up to `maxWaitMs` for a replica to catch up, without holding a connection. */
  #awaitHorizon(required: Requirements, at: Instant): Promise<Result> {
    const database = this.#database
    const { monitor, context } = database
    const leftMs = context.settings.maxWaitMs - (this.#waitedMs ?? 0)
    const reason = whyNotWait(database, required) ?? (leftMs > 0 ? undefined : 'timeout')
    if (reason === 'unprovable' && database.gate.isOpen) warnUnprovable(database)
    if (reason === 'behind' || reason === 'timeout') monitor.hurry()
    if (reason !== undefined) return this.#onPrimary(reason)
    const isOver = (): boolean =>
      database.replicas.some((replica) => required.areMetBy(replica)) || whyNotWait(database, required) !== undefined
    // With a token or an earlier read to honour, ask for proof as of now, which is late enough for both.
    const isPlain = !required.tokens?.length && this.trail?.source === undefined
    const moment = isPlain ? Math.max(required.commits ?? at, required.floor) : at
    return monitor.prove(moment, isOver, leftMs).then(() => {
      const ms = context.clock.now() - at
      // A timer can fire a little early.
      this.#waitedMs = (this.#waitedMs ?? 0) + (isOver() ? ms : Math.max(ms, leftMs))
      database.noteWait(ms)
      return this.#resume()
    })
  }

  // A request can return from the primary to a replica only if a round of probes runs between two of its reads. Back-
  // to-back reads leave no time for one, so now and then a read pauses.
  #shouldPause(required: Requirements, at: Instant): boolean {
    const isReady = (replica: Node): boolean => required.mayBeProven(replica) && required.hasWrites(replica)
    return this.trail !== undefined && this.#database.replicas.some(isReady) && this.trail.takeTurnToPause(at)
  }

  #withoutReplica(required: Requirements, pinned: boolean): Promise<Result> {
    const { replicas, context, name, monitor } = this.#database
    const available = replicas.filter((replica) => required.isAvailable(replica))
    if (required.floor !== Number.POSITIVE_INFINITY && available.some((replica) => required.mayBeProven(replica)))
      monitor.hurry()
    const reason = explainShortage({
      pinned,
      anyConfigured: replicas.length > 0,
      anyAvailable: available.length > 0,
      anyEverFreshEnough: replicas.some((replica) => required.onceHadWrites(replica)),
    })
    if (reason === 'fallback') {
      const action = context.settings.fallback
      const topic = context.reporter.topics.fallback
      if (topic.wanted) topic.emit({ database: name, action })
      if (action === 'error') return Promise.reject(noReplica(this.#database))
    }
    return this.#onPrimary(reason)
  }

  #onPrimary(reason: Reason, mayGoBackToReplica = true): Promise<Result> {
    return this.#database.gate.pass(
      (primary) => this.#runOn(primary, reason, mayGoBackToReplica),
      isConnectionFailure,
      this.#call.onWait,
    )
  }

  async #runOn(primary: Node<Client>, reason: Reason, mayGoBackToReplica: boolean): Promise<Result> {
    const { trail } = this
    const { monitor, replicas, context } = this.#database
    this.node = primary
    this.source = THE_PRIMARY
    this.#database.report(primary, reason, this.#call, this.#waitedMs)
    trail?.moveTo(THE_PRIMARY, context.clock.now())
    primary.inFlight++
    try {
      return await this.#call.run(primary.endpoint.client, 'primary')
    } finally {
      primary.inFlight--
      trail?.finishedOn(THE_PRIMARY, context.clock.now())
      // Only a round that starts after this read can send the request's next one back to a replica.
      const worthProbing =
        mayGoBackToReplica &&
        trail !== undefined &&
        replicas
          .map((replica) => monitor.factsOf(replica))
          .some(({ basis, state }) => basis !== 'window' && state === 'healthy')
      if (worthProbing) monitor.hurry()
    }
  }

  #onReplica(replica: Node<Client>, reason: Reason, at: Instant): Promise<Result> {
    this.#database.report(replica, reason, this.#call, this.#waitedMs)
    const { monitor, context } = this.#database
    const source = monitor.factsOf(replica).incarnation
    this.node = replica
    this.source = source
    this.trail?.moveTo(source, at)
    const sent = attempt(replica, this.#call, context.clock, (answeredAt) => this.trail?.finishedOn(source, answeredAt))
    return sent.catch((error) => this.#recover(replica, error))
  }

  #recover(replica: Node<Client>, error: unknown): Promise<Result> {
    const database = this.#database
    const { monitor, context } = database
    const failure: Failure | undefined =
      error === ABANDONED ? { kind: 'silent', code: monitor.factsOf(replica).fault?.code } : context.failureOf(error)
    if (failure === undefined || (failure.kind === 'statement' && monitor.factsOf(database.primary).state === 'down')) {
      // "No such row" is an answer too, and the next read must not be older.
      this.trail?.finishedOn(this.source, context.clock.now())
      throw error
    }
    this.#checkOpen()
    const { kind, code } = failure
    const topic = database.context.reporter.topics.retry
    if (topic.wanted) topic.emit({ database: database.name, node: replica.name, cause: kind, code })

    if (kind === 'read-only') {
      return write(database, this.#scope, this.#call, { ...this.#statement, effect: 'write', reason: 'write' })
    }
    if (kind === 'conflict' || kind === 'missing') return this.#onPrimary('retry')
    if (kind === 'statement') {
      // The primary gets to confirm the replica's error. If it cannot be reached, the caller gets that error.
      const isUnanswered = (later: unknown): boolean =>
        later instanceof ReadsplitError || isConnectionFailure(database.context.failureOf(later))
      return this.#onPrimary('retry').catch((later) => Promise.reject(isUnanswered(later) ? error : later))
    }
    if (kind !== 'busy' && kind !== 'silent') monitor.watches.readFailed(replica, failure)
    this.#tried = [...(this.#tried ?? []), replica]
    return this.send(true)
  }

  #resume(): Promise<Result> {
    this.#checkOpen()
    return this.send(true)
  }

  // If the application closed the client while this read waited, sending it would open a pool that nothing closes.
  #checkOpen(): void {
    if (this.#closingsAtStart === this.#database.closings) return
    throw new ReadsplitError('READSPLIT_CLOSED', 'The client was closed while this read was waiting. Await it first.')
  }
}
