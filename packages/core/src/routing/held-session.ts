import type { Node } from '../connections/node.ts'
import { ReadsplitError } from '../errors.ts'
import type { Role } from '../options/options.ts'
import { type Finished, isSetUp } from '../policy/connection-setup.ts'
import type { Databases } from '../policy/databases.ts'
import { block, forbids, readOnlyRule } from '../policy/read-only.ts'
import { THE_PRIMARY } from '../scope/read-trail.ts'
import { currentScope, type Scope } from '../scope/scope.ts'
import { wasNeverSent } from '../servers/failure.ts'
import { asLocalSetting, mayBeSetUp, NO_EFFECT, type SessionEffect } from '../sql/session-effect.ts'
import type { Effect, Statement } from '../sql/statement.ts'
import type { Instant } from '../time.ts'
import { Claim } from './claim.ts'
import type { Database } from './database.ts'
import { Placement } from './placement.ts'
import type { Around, HeldCall, Opening, Purpose, Session } from './seam.ts'
import { effectOn } from './write.ts'

/** Of a connection that is held for long, only this many statements are remembered one by one. */
const MOST_REMEMBERED = 64

/** Applies the rules and keeps the pins for one held connection. Its `Placement` chooses the server. */
export class HeldSession<Client, Connection> implements Session<Client, Connection> {
  purpose: Purpose
  readonly #databases: Databases<Database<Client>>
  readonly #createdIn: Scope = currentScope()
  // These three are set by `open`, which comes before all that uses them.
  #database!: Database<Client>
  #claim!: Claim
  #placement: Placement<Client, Connection> | undefined
  #allowsSetUp = false
  #inTransaction = false
  #running = 0
  /** `began` is for a session that has sent nothing but the start of a transaction. */
  #stage: 'unused' | 'began' | 'used' = 'unused'
  /**
   * Set-up that may stay on the connection for the next borrower. It is `undefined` once the session has gone on to
   * work with tables, which shows that the set-up was meant for the session itself.
   */
  #leftBehind: Map<SessionEffect, Finished> | undefined = new Map()
  #askedForReadOnly = false
  #closed = false

  constructor(databases: Databases<Database<Client>>, purpose: Purpose) {
    this.#databases = databases
    this.purpose = purpose
  }

  get databaseName(): string | undefined {
    return this.#placement && this.#database.name
  }

  get role(): Role | undefined {
    return this.#placement?.role
  }

  get client(): Client | undefined {
    return this.#placement?.client
  }

  get connection(): Connection | undefined {
    return this.#placement?.connection
  }

  get canMove(): boolean {
    return this.#placement?.canMove === true
  }

  get #now(): Instant {
    return this.#database.context.clock.now()
  }

  async open(opening: Opening<Client, Connection>): Promise<Connection> {
    const scope = currentScope()
    const database = this.#databases.for(
      scope,
      opening.statement?.tables ?? [],
      scope.database ?? this.#createdIn.database,
    )
    const { settings, server } = database.context
    const mayWrite = this.purpose === 'write' && settings.readOnly === undefined
    const gainsByMoving = mayWrite ? settings.failover !== undefined : this.purpose === 'read-only'
    this.#database = database
    this.#claim = new Claim(database)
    this.#allowsSetUp = opening.allowsSetUp === true
    const needsPrimary = opening.serializable === true && !server.replicasRunSerializable
    const wanted: typeof opening = needsPrimary ? { ...opening, prefer: 'primary' } : opening
    const placement = new Placement(database, this.#claim, wanted, opening.canMove === true && gainsByMoving)
    this.#placement = placement
    if (this.#closed) placement.close()
    if (!mayWrite) return placement.openAsRead(wanted)
    // Nothing pins in a read-only scope, but the request's later reads must not be older than these.
    const trail = scope.readOnly ? database.trailsIn(scope)?.for(database) : undefined
    placement.trail = trail && { trail, source: THE_PRIMARY }
    return placement.openOnPrimary()
  }

  fix(): Promise<Connection> {
    return (this.#placement as Placement<Client, Connection>).fix()
  }

  begin(): void {
    if (this.#closed) return
    this.#inTransaction = true
    if (this.purpose !== 'read-only') this.#cover(currentScope(), false)
  }

  async run<Result, Outcome = Result>(
    call: HeldCall<Connection, Result>,
    around?: Around<Result, Outcome>,
  ): Promise<Outcome> {
    const scope = currentScope()
    const database = this.#database
    const resolved = this.#checkAndResolve(call.statement, scope)
    // Waiting when there is no need to could reorder statements that were sent together.
    const statement = resolved instanceof Promise ? await resolved : resolved
    // A read-only transaction may start by taking a lock or signing a tenant in. That needs the primary.
    const mayPrepare = this.#allowsSetUp && this.canMove && forbids('transaction', statement)
    if (mayPrepare && mayBeSetUp(call.sql ?? '', database.context.dialect)) {
      await this.#placement?.moveToPrimary()
      this.purpose = 'write'
    }
    const rule = readOnlyRule(database, scope, this.purpose === 'read-only')
    if (rule === undefined || !forbids(rule, statement)) return this.#send(call, statement, scope, around)
    const allowed = asLocalSetting(call, database.context.dialect)
    return allowed
      ? this.#send(call, allowed, scope, around)
      : (block(database, rule, call, statement) as Promise<never>)
  }

  /** Checks that the call belongs in this session's database, and settles what its functions do where that matters. */
  #checkAndResolve(statement: Statement, scope: Scope): Statement | Promise<Statement> {
    if (statement.effect !== 'end' && statement.effect !== 'control') this.#checkDatabase(scope, statement)
    if (statement.functions.length === 0) return statement
    const mustKnow = readOnlyRule(this.#database, scope, this.purpose === 'read-only') !== undefined
    return mustKnow ? this.#database.catalog.resolve(statement) : { ...statement, effect: 'write' }
  }

  async #send<Result, Outcome>(
    call: HeldCall<Connection, Result>,
    statement: Statement,
    scope: Scope,
    around: Around<Result, Outcome> | undefined,
  ): Promise<Outcome> {
    const placement = this.#placement as Placement<Client, Connection>
    const { effect } = statement
    if (this.role === 'primary') this.#noteSessionEffect(call, statement)
    const writes = effect === 'write' || this.#commitsEarlierCalls(effect, scope)
    const isFirst = this.#stage === 'unused'
    if (effect === 'begin') this.#inTransaction = true
    const pins = effect !== 'read' && this.role === 'primary' && this.purpose !== 'read-only'
    // An ORM holds a connection for a single write too. Its event then gives the reason 'write', not 'connection'.
    const reason = this.#inTransaction ? 'transaction' : pins ? 'write' : 'connection'
    if (effect === 'end') this.#claim.reopen()
    // A read on a held connection can be newer than the write that pinned its request.
    if (effect === 'read' && this.role === 'primary' && this.purpose === 'write' && !this.#inTransaction) {
      const trail = this.#database.trailsIn(scope)?.for(this.#database)
      placement.trail = trail && { trail, source: THE_PRIMARY }
    }
    if (pins && (writes || effect !== 'end')) this.#cover(scope, writes)
    const attempt = (): Promise<Result> => {
      const node = placement.node as Node<Client>
      this.#database.report(node, reason, call)
      return call.run(placement.connection as Connection).catch((error) => {
        const mayWrite = this.role === 'primary' && this.purpose !== 'read-only' && !this.#askedForReadOnly
        if (mayWrite) this.#database.gate.failed(node, this.#database.context.failureOf(error))
        throw error
      })
    }
    const deliver = (): Promise<Result> => placement.deliver(call, statement, attempt)
    this.#running++
    try {
      const outcome = await (around === undefined ? deliver() : around(deliver))
      this.#stage = this.#stage === 'unused' && effect === 'begin' ? 'began' : 'used'
      return outcome as Outcome
    } catch (error) {
      this.#stage = 'used'
      // A runner that connects lazily learns here that there is no connection.
      if (isFirst && wasNeverSent(this.#database.context.failureOf(error))) this.#claim.settle(true)
      throw error
    } finally {
      this.#running--
      if (effect === 'end') this.#inTransaction = false
      this.#settleIfIdle()
    }
  }

  keepPins(): () => void {
    let kept = true
    this.#running++
    return () => {
      if (!kept || this.#closed) return
      kept = false
      this.#running--
      this.#settleIfIdle()
    }
  }

  close(isLost = false): void {
    if (this.#closed) return
    this.#closed = true
    if (this.#placement === undefined) return
    this.#placement.close()
    const { pooledTransaction, origin, setup } = this.#database
    // A routing pool follows a transaction that its borrower leaves open. An ORM's pool does not.
    const isLeftOpen = this.#stage === 'began' && this.role === 'primary' && origin.query !== undefined
    if (isLeftOpen && !isLost) pooledTransaction.note('begin', this.#now)
    for (const finished of this.#leftBehind?.values() ?? []) setup.note(finished)
    this.#inTransaction = false
    this.#running = 0
    this.#settleIfIdle()
    this.#claim.release()
  }

  #noteSessionEffect(call: HeldCall<Connection, unknown>, statement: Statement): void {
    const effect = effectOn(this.#database, call, statement.effect === 'session')
    this.#askedForReadOnly ||= effect.asksReadOnly
    const left = this.#leftBehind
    if (left === undefined || call.isCleanedUp || statement.effect === 'begin' || statement.effect === 'end') return
    if (!isSetUp(effect) && !this.#database.setup.hasOneConnection) this.#leftBehind = undefined
    else if (left.size >= MOST_REMEMBERED) left.set(NO_EFFECT, { statement, effect: { ...effect, isOpaque: true } })
    else if (statement.effect !== 'read' || isSetUp(effect)) left.set(effect, { statement, effect })
  }

  /** An ORM takes a connection for each raw call, so a COMMIT can arrive on another session than its writes did. */
  #commitsEarlierCalls(effect: Effect, scope: Scope): boolean {
    if (this.#inTransaction || this.role !== 'primary') return false
    const { pooledTransaction } = this.#database
    const commits = pooledTransaction.mayBeCommittedBy(effect, this.#now)
    if (effect === 'end') pooledTransaction.note(effect, this.#now)
    return commits && readOnlyRule(this.#database, scope) === undefined
  }

  #cover(scope: Scope, writes: boolean): void {
    if (this.role === 'primary') this.#claim.cover(scope, writes)
  }

  #settleIfIdle(): void {
    const { trail, source = THE_PRIMARY } = this.#placement?.trail ?? {}
    trail?.finishedOn(source, this.#now)
    // A lost connection closes its session, and an ORM may then still try to begin a transaction on it.
    if (!this.#closed && (this.#inTransaction || this.#running > 0)) return
    // A statement can finish after its session has closed, and its commit counts from then.
    if (this.#running < 0) this.#claim.reopen()
    this.#claim.settle()
  }

  #checkDatabase(scope: Scope, { tables }: Statement): void {
    const chosen = scope.database ?? this.#createdIn.database
    if (tables.length === 0 && chosen === this.#createdIn.database) return
    const wanted = this.#databases.for(scope, tables, chosen)
    if (wanted === this.#database) return
    throw new ReadsplitError(
      'READSPLIT_DATABASE_SWITCH',
      `This ${this.#inTransaction ? 'transaction' : 'connection'} is on the database ${this.#database.name}, and ` +
        `cannot switch to ${wanted.name}. Open it inside withDatabase, or run that operation outside it.`,
    )
  }
}
