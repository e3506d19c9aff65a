import type { Readable } from 'node:stream'
import { type Around, type Purpose, type Statement, statementOf } from '@readsplit/core'
import { currentScope, ReadTrails } from '@readsplit/core/scope'
import type { Role } from 'readsplit'
import { QueryRunnerAlreadyReleasedError, type ReplicationMode } from 'typeorm'
import { DriverCall, substituteFor } from './calls.ts'
import { HeldConnection, type Leased } from './held-connection.ts'
import {
  type Driver,
  discardConnection,
  isOriginal,
  lendTo,
  type NativeRunner,
  type NativeRunnerClass,
} from './internals.ts'
import type { NodeConnection } from './node-connection.ts'
import {
  HOOKABLE,
  type Hookable,
  hasMethods,
  hasPreparingSubscriber,
  methodsOf,
  notePreparingSubscriber,
  warnKeptOnPrimary,
} from './runner-hooks.ts'
import type { Shared } from './shared.ts'
import { streamOn } from './stream.ts'

export interface RunnerPlan {
  /**
   * `routed` sends each plain read wherever the rules say, and holds a connection only once a statement needs one.
   * The others hold one connection from their first statement on.
   */
  readonly kind: 'routed' | Purpose
  readonly prefer?: Role | undefined
  /** Decides the database where the first statement, such as START TRANSACTION, will not. */
  readonly about?: Statement | undefined
  /** The router has chosen already, for a read that a prepared runner passes on. Every statement goes there. */
  readonly connection?: NodeConnection
  /** Its stream's callbacks release it. */
  readonly forOneStream?: boolean
}

export interface RoutingRunner extends NativeRunner {
  readonly plan: RunnerPlan
  /** The database that it holds a connection to, if any. */
  readonly heldDatabase: string | undefined
  prefer: Role | undefined
  /** Its reads are about to be cached, so they use the primary. */
  fillsCache: boolean
  /** How many stretches of the application's code that may be preparing its connection are under way. */
  preparing: number
  /** Whether the application has wrapped a method by which it could prepare the connection. */
  readonly isWrapped: boolean
  /** Replaces the plan of a runner that has not been used. */
  follow(plan: RunnerPlan): void
  /** Ends the connection that it holds, after the application's `release` has failed to clean it. */
  discard(error: unknown): Promise<void>
  /** On a prepared runner: gives back the connection that its reads have used. */
  vacate?(): Promise<void>
}

export type RoutingRunnerClass = new (
  driver: Driver,
  mode: ReplicationMode,
  shared: Shared,
  plan: RunnerPlan,
) => RoutingRunner

const classes = new WeakMap<NativeRunnerClass, RoutingRunnerClass>()

/** TypeORM's runner for one driver, with the choice of connection taken over. */
export function routingRunnerClass(Native: NativeRunnerClass): RoutingRunnerClass {
  const known = classes.get(Native) ?? subclass(Native)
  classes.set(Native, known)
  return known
}

function subclass(Native: NativeRunnerClass): RoutingRunnerClass {
  let judged: Hookable | undefined
  let patched = false
  /** Whether the application's code runs below ours, from TypeORM's prototype or from a subclass. */
  const isPatched = (): boolean => {
    if (judged !== undefined && hasMethods(Native.prototype, judged)) return patched
    judged = methodsOf(Native.prototype)
    patched = HOOKABLE.some((name) => !isOriginal(Native.prototype, Native.prototype[name]))
    return patched
  }

  class RoutingQueryRunner extends Native {
    plan: RunnerPlan
    prefer: Role | undefined
    fillsCache = false
    preparing = 0
    readonly #shared: Shared
    #trails: ReadTrails | undefined
    #held: HeldConnection | undefined
    #standIn: unknown
    /** A connection that the native runner has been offered, and has not yet asked for. */
    #offered: Leased | undefined
    #lends = false
    #releasedBelow = false

    constructor(driver: Driver, mode: ReplicationMode, shared: Shared, plan: RunnerPlan) {
      super(driver, mode)
      this.#shared = shared
      this.plan = plan
      this.follow(plan)
    }

    follow(plan: RunnerPlan): void {
      this.plan = plan
      this.prefer = plan.prefer
      plan.connection?.attach(this)
    }

    get isWrapped(): boolean {
      return !hasMethods(this, ours) || isPatched()
    }

    get #isHooked(): boolean {
      return this.isWrapped || hasPreparingSubscriber(this.connection)
    }

    get heldDatabase(): string | undefined {
      return this.#held?.session.databaseName
    }

    /** It then fails as a native runner would. One that holds a connection keeps to the rules for as long as it does. */
    get #isUnrouted(): boolean {
      return this.isReleased || (!this.#shared.connected && this.#held === undefined)
    }

    override query(sql: string, parameters?: unknown[], structured?: boolean): Promise<unknown> {
      if (this.#isUnrouted) return super.query(sql, parameters, structured)
      const statement = this.#classify(sql)
      const { connection, kind } = this.plan
      if (connection !== undefined) return this.#runOn(connection, statement, sql, parameters, structured)
      if (kind === 'routed' && this.#held === undefined) {
        // A function that a hook calls may set something up on the connection, whatever the catalog says of it.
        const mayPrepare = this.preparing > 0 && statement.functions.length > 0
        if (this.isWrapped) warnKeptOnPrimary(this.#shared, this.preparing > 0 ? 'early' : 'unseen')
        else if (statement.effect === 'read' && !mayPrepare) return this.#route(statement, sql, parameters, structured)
      }
      const text = kind === 'read-only' && sql === 'START TRANSACTION' ? `${sql} READ ONLY` : sql
      const result = this.#runHeld(statement, text, parameters, structured)
      if (this.#held !== undefined) this.#held.latest = result
      return result
    }

    override connect(): Promise<unknown> {
      const standIn = this.#standIn
      this.#standIn = undefined
      if (standIn !== undefined) return Promise.resolve(standIn)
      if (this.plan.connection !== undefined || (this.#held === undefined && !this.#shared.connected))
        return super.connect()
      const { ready } = this.#hold()
      // A patched `connect` runs for each statement, as it does on a plain runner, and may itself send some.
      return this.#lends ? ready.then(() => super.connect()) : ready
    }

    override async startTransaction(isolationLevel?: string): Promise<void> {
      const level = isolationLevel ?? (this.connection.options as { isolationLevel?: string }).isolationLevel
      if (!this.#isUnrouted && this.plan.connection === undefined) this.#hold(undefined, level === 'SERIALIZABLE')
      return super.startTransaction(isolationLevel)
    }

    override async stream(
      sql: string,
      parameters?: unknown[],
      onEnd?: () => unknown,
      onError?: (error: unknown) => unknown,
    ): Promise<unknown> {
      if (this.#isUnrouted || this.plan.connection !== undefined) return super.stream(sql, parameters, onEnd, onError)
      const classified = this.#classify(sql)
      // Waiting when there is no need to would let a statement that was sent after this one overtake it.
      const statement = classified.functions.length === 0 ? classified : await this.#shared.router.resolve(classified)
      if (this.isReleased) return super.stream(sql, parameters, onEnd, onError)
      const ownsConnection = this.plan.forOneStream ?? (this.plan.kind === 'routed' && this.#held === undefined)
      const held = this.#hold(statement, false, statement.effect === 'read' ? 'read' : 'write')
      const open = (ended: () => unknown): Promise<Readable> => super.stream(sql, parameters, ended, onError)
      return streamOn(held, { statement, ownsConnection, onEnd, onError, open })
    }

    override release(): Promise<void> {
      if (this.#held !== undefined) return this.#held.release()
      if (!isPatched()) return super.release()
      // A patched `release` may take a connection, only to clean it.
      this.#releasedBelow = true
      return Promise.resolve(super.release()).finally(() => this.#held?.release())
    }

    async discard(error: unknown): Promise<void> {
      const leased = this.#held?.leased
      if (!this.isReleased) leased?.pool.abandon(leased.lease)
      discardConnection(this, error)
      await this.#held?.release().catch(() => {})
    }

    override getReplicationMode(): ReplicationMode {
      if (this.plan.connection !== undefined) return this.plan.connection.isReplica ? 'slave' : 'master'
      const role = this.#held?.session.role
      return role === undefined ? super.getReplicationMode() : role === 'primary' ? 'master' : 'slave'
    }

    #classify(sql: unknown): Statement {
      const statement = typeof sql === 'string' ? this.#shared.router.classify(sql) : statementOf('write')
      // Read-only work refuses a setting that would outlive it, but an application's hooks see to their own.
      const isSetUp = statement.effect === 'session' && this.#isHooked
      return isSetUp ? { ...statement, effect: 'local-setting' } : statement
    }

    #route(statement: Statement, sql: string, parameters?: unknown[], structured?: boolean): Promise<unknown> {
      const call = new DriverCall(this.#shared, statement, sql, parameters)
      call.trails = this.#trails ??= new ReadTrails()
      this.preparing++
      return this.#sendBelow(call, structured, () => {
        this.preparing--
        call.prefer = this.fillsCache ? 'primary' : this.prefer
        const held = this.#held
        if (held === undefined) return this.#shared.router.run(call)
        // A beforeQuery subscriber has set something up on this runner, which the read has to see.
        notePreparingSubscriber(this.connection)
        return held.ready.then(() => held.session.run(call.held))
      })
    }

    /** The native runner gets a stand-in for a connection, which calls `send` in place of the driver. */
    #sendBelow(call: DriverCall, structured: boolean | undefined, send: () => Promise<unknown>): Promise<unknown> {
      this.#standIn = this.#shared.pools.kind.standIn((payload, values) => {
        call.payload = payload
        call.values = values
        return send()
      })
      const result = super.query(call.sql, call.parameters, structured)
      this.#standIn = undefined
      return result.catch((error) => call.rethrow(error))
    }

    /** The read that the router is running, or a statement that the application's hooks send around it. */
    async #runOn(
      connection: NodeConnection,
      statement: Statement,
      sql: string,
      parameters?: unknown[],
      structured?: boolean,
    ): Promise<unknown> {
      const send = (): Promise<unknown> => super.query(sql, parameters, structured)
      const writes = statement.effect === 'write'
      if (!connection.isReplica) {
        const substitute = substituteFor(this.#shared, sql, structured)
        return writes
          ? this.#shared.router.run({ statement, sql, parameters, substitute, isCleanedUp: true, run: send })
          : send()
      }
      if (currentScope().route === 'primary') connection.neededPrimary = true
      // CALL, DO and DISCARD count as writes, and may be mere set-up. The replica refuses those that are not.
      try {
        return await send()
      } catch (error) {
        if (writes) connection.neededPrimary = true
        throw error
      }
    }

    async #runHeld(statement: Statement, sql: string, parameters?: unknown[], structured?: boolean): Promise<unknown> {
      const { router } = this.#shared
      const run = (): Promise<unknown> => super.query(sql, parameters, structured)
      const substitute = substituteFor(this.#shared, sql, structured)
      const call = { statement, sql, parameters, substitute, isCleanedUp: this.#isHooked, run }
      // A write that will be refused needs no connection, and there may be none to be had.
      if (this.#held === undefined && statement.effect === 'write' && router.isReadOnly) return router.run(call)
      const held = this.#hold(statement)
      const { session, canMove } = held
      const opening = canMove ? held.opened : held.ready
      // On the primary the node is known at once, and the write pins before anything is awaited.
      if (session.role === undefined) await opening
      if (!canMove) return session.run(call)
      const below = Object.assign(new DriverCall(this.#shared, statement, sql, parameters), { prefer: this.prefer })
      const around: Around<unknown, unknown> = (deliver) =>
        opening.then(() => this.#sendBelow(below, structured, deliver))
      return session.run({ ...below.held, substitute }, around).finally(() => held.settle())
    }

    #hold(statement?: Statement, serializable = false, ifRouted: Purpose = 'write'): HeldConnection {
      if (this.#held !== undefined) return this.#held
      const { kind, about } = this.plan
      const purpose = kind === 'routed' ? ifRouted : kind
      const mayBeResent = statement?.effect === 'write' && this.#shared.router.settings.failover !== undefined
      this.#lends = isPatched()
      this.#held = new HeldConnection(this.#shared, {
        purpose,
        statement: about ?? statement,
        prefer: this.prefer,
        serializable,
        // A hook prepares a runner's connection only once.
        canMove: (purpose === 'read-only' || (purpose === 'write' && mayBeResent)) && !this.#isHooked,
        adopt: (leased) => this.#adopt(leased),
        giveBack: () => (this.#lends ? this.#releasePatched() : super.release()),
        isReleased: () => this.isReleased,
      })
      return this.#held
    }

    async #adopt(leased: Leased): Promise<unknown> {
      this.#offered = leased
      const stopLending = lendTo(this, async () => {
        if (this.#offered === undefined) throw new QueryRunnerAlreadyReleasedError()
        this.#offered = undefined
        return leased.lease
      })
      // The application's wrapper of `connect` may call the native one at any later time.
      if (this.#lends) return undefined
      const connected = super.connect()
      stopLending()
      return connected
    }

    async #releasePatched(): Promise<void> {
      try {
        if (!this.#releasedBelow) await super.release()
      } finally {
        this.#offered?.pool.giveBack(this.#offered.lease)
        this.#offered = undefined
      }
    }
  }
  const ours = methodsOf(RoutingQueryRunner.prototype)
  return RoutingQueryRunner
}
