import type { Readable } from 'node:stream'
import type { Around, Purpose, Statement } from '@readsplit/core'
import { isRefusedWrite, watchStatements } from '@readsplit/core/connections'
import { currentScope, ReadTrails } from '@readsplit/core/scope'
import type { Role } from 'readsplit'
import type { ReplicationMode } from 'typeorm'
import type { Context } from '../context.ts'
import { type Driver, type Lease, lendTo, type NativeRunnerClass } from '../internals.ts'
import { oncePerClass } from '../patching.ts'
import { classify, DriverCall, rethrowAsPlainRunner, substituteFor } from './driver-call.ts'
import { HeldConnection } from './held-connection.ts'
import * as hooks from './hooks.ts'
import type { PlannedRunner, RunnerPlan } from './plan.ts'
import { streamOn } from './stream.ts'

export interface RoutingRunner extends PlannedRunner {
  /** Whether the application has wrapped a method by which it could prepare the connection. */
  readonly isWrapped: boolean
  /** On a replica: whether a hook has sent a statement that asked for the primary, or was refused as a write. */
  readonly neededPrimary: boolean
  /** On a replica, where there are hooks: whether any statement has failed, even if a hook ignored the error. */
  readonly hadError: boolean
  /** Replaces the plan of a runner that has not been used. */
  follow(plan: RunnerPlan): void
  /** Ends its connection, which may still carry a tenant, after the application's `release` has failed to clean it. */
  discard(): Promise<void>
}

export type RoutingRunnerClass = new (
  driver: Driver,
  mode: ReplicationMode,
  context: Context,
  plan: RunnerPlan,
) => RoutingRunner

/**
 * TypeORM's runner for one driver, with the choice of connection taken over. `query` sends a statement one of three ways:
 * - `#route`: a plain read borrows a connection from whichever server the router chooses, and may be retried.
 * - `#runHeld`: anything else makes the runner hold one connection, which all its later statements use.
 * - `#runOnChosenServer`: a forwarding runner has already asked the router, and made this runner for its answer.
 */
export const routingRunnerClass = oncePerClass((Native: NativeRunnerClass): RoutingRunnerClass => {
  const isPatched = hooks.patchDetector(Native)

  class RoutingQueryRunner extends Native {
    plan!: RunnerPlan
    prefer: Role | undefined
    fillsCache = false
    neededPrimary = false
    hadError = false
    readonly #context: Context
    #trails: ReadTrails | undefined
    #held: HeldConnection | undefined
    /** The connection that the native runner has been lent. */
    #lease: Lease
    /** What the next call of `connect` returns in place of a connection. */
    #standIn: unknown
    /** How many routed reads are waiting for their `beforeQuery` subscribers. */
    #readsInSubscribers = 0

    constructor(driver: Driver, mode: ReplicationMode, context: Context, plan: RunnerPlan) {
      super(driver, mode)
      this.#context = context
      this.follow(plan)
    }

    follow(plan: RunnerPlan): void {
      this.plan = plan
      this.prefer = plan.prefer
      if (plan.server !== undefined) this.#connectWith(plan.server.pool.obtain)
    }

    get isWrapped(): boolean {
      return !hooks.hasMethods(this, ours) || isPatched()
    }

    get heldDatabase(): string | undefined {
      return this.#held?.session.databaseName
    }

    get #hasHooks(): boolean {
      return this.isWrapped || hooks.hasPreparingSubscriber(this.connection)
    }

    /** A runner that is released, or whose data source is not connected, fails as TypeORM's own would. */
    get #isUnrouted(): boolean {
      return this.isReleased || (!this.#context.connected && this.#held === undefined)
    }

    override query(sql: string, parameters?: unknown[], structured?: boolean): Promise<unknown> {
      if (this.#isUnrouted) return super.query(sql, parameters, structured)
      const statement = this.#classify(sql)
      const { server, kind, isBeingMade } = this.plan
      if (server !== undefined) return this.#runOnChosenServer(statement, sql, parameters, structured)
      if (kind === 'routed' && this.#held === undefined) {
        const isFromHook = isBeingMade || this.#readsInSubscribers > 0
        // A function that a hook calls may set something up on the connection, whatever the catalog says of it.
        const isPlainRead = statement.effect === 'read' && !(isFromHook && statement.functions.length > 0)
        if (this.isWrapped) hooks.warnKeptOnPrimary(this.#context, isFromHook ? 'usedEarly' : 'notForwarded')
        else if (isPlainRead) return this.#route(statement, sql, parameters, structured)
      }
      const text = kind === 'read-only' && sql === 'START TRANSACTION' ? `${sql} READ ONLY` : sql
      const result = this.#runHeld(statement, text, parameters, structured)
      if (this.#held !== undefined) this.#held.lastStatement = result
      return result
    }

    override connect(): Promise<unknown> {
      const standIn = this.#standIn
      this.#standIn = undefined
      if (standIn !== undefined) return Promise.resolve(standIn)
      if (this.plan.server === undefined && !this.#isUnrouted) this.#hold()
      return super.connect()
    }

    override async startTransaction(isolationLevel?: string): Promise<void> {
      const level = isolationLevel ?? (this.connection.options as { isolationLevel?: string }).isolationLevel
      if (this.plan.server === undefined && !this.#isUnrouted) this.#hold(undefined, level === 'SERIALIZABLE')
      return super.startTransaction(isolationLevel)
    }

    override async stream(
      sql: string,
      parameters?: unknown[],
      onEnd?: () => void,
      onError?: () => void,
    ): Promise<unknown> {
      if (this.plan.server !== undefined || this.#isUnrouted) return super.stream(sql, parameters, onEnd, onError)
      const classified = this.#classify(sql)
      // Waiting when there is no need to would let a statement that was sent after this one overtake it.
      const statement = classified.functions.length === 0 ? classified : await this.#context.router.resolve(classified)
      if (this.isReleased) return super.stream(sql, parameters, onEnd, onError)
      const ownsConnection = this.plan.forOneStream ?? (this.plan.kind === 'routed' && this.#held === undefined)
      const held = this.#hold(statement, false, statement.effect === 'read' ? 'read' : 'write')
      const open = (ended: () => unknown): Promise<Readable> => super.stream(sql, parameters, ended, onError)
      const stream = await streamOn(this.#context, held, {
        statement,
        prefer: this.prefer,
        ownsConnection,
        onEnd,
        onError,
        open,
      })
      if (!ownsConnection || !this.neededPrimary) return stream
      // A stream cannot be sent again, and its rows would come without whatever the hook failed to set up.
      stream.on('error', () => {}).destroy()
      this.#context.adapter.destroy(this.#lease)
      throw hooks.streamNotPrepared()
    }

    override release(): Promise<void> {
      if (this.#held !== undefined) return this.#held.release(() => super.release())
      if (!isPatched()) return super.release()
      // A patched `release` may take a connection, only to clean it.
      return Promise.resolve(super.release()).finally(() => this.#held?.release(async () => {}))
    }

    async discard(): Promise<void> {
      if (this.#lease !== undefined && !this.isReleased) this.#context.adapter.destroy(this.#lease)
      await this.#held?.release(() => super.release()).catch(() => {})
    }

    override getReplicationMode(): ReplicationMode {
      const role = (this.plan.server ?? this.#held?.session)?.role
      return role === undefined ? super.getReplicationMode() : role === 'primary' ? 'master' : 'slave'
    }

    #classify(sql: unknown): Statement {
      const statement = classify(this.#context, sql)
      // Read-only work refuses a setting that would outlive it, but an application's hooks clean up their own.
      return statement.effect === 'session' && this.#hasHooks ? { ...statement, effect: 'local-setting' } : statement
    }

    #route(statement: Statement, sql: string, parameters?: unknown[], structured?: boolean): Promise<unknown> {
      const call = new DriverCall(this.#context, statement, sql, parameters)
      call.trails = this.#trails ??= new ReadTrails()
      this.#readsInSubscribers++
      return this.#queryWithStandIn(call, structured, () => {
        this.#readsInSubscribers--
        call.prefer = this.fillsCache ? 'primary' : this.prefer
        const held = this.#held
        if (held === undefined) return this.#context.router.run(call)
        // A beforeQuery subscriber has set something up on this runner, which the read has to see.
        hooks.notePreparingSubscriber(this.connection)
        return super.connect().then(() => held.session.run(call.onHeldConnection()))
      })
    }

    /** Runs the native `query`, with its logging and subscribers, on a stand-in for a connection that calls `send`. */
    #queryWithStandIn(
      call: DriverCall,
      structured: boolean | undefined,
      send: () => Promise<unknown>,
    ): Promise<unknown> {
      this.#standIn = this.#context.adapter.standIn((driverStatement, driverValues) => {
        call.driverStatement = driverStatement
        call.driverValues = driverValues
        return send()
      })
      const result = super.query(call.sql, call.parameters, structured)
      this.#standIn = undefined
      return result.catch(rethrowAsPlainRunner)
    }

    /** Sends the forwarded read, or a statement that the application's hooks send around it. */
    #runOnChosenServer(
      statement: Statement,
      sql: string,
      parameters?: unknown[],
      structured?: boolean,
    ): Promise<unknown> {
      const run = (): Promise<unknown> => super.query(sql, parameters, structured)
      const isReplica = this.plan.server?.role === 'replica'
      if (isReplica && currentScope().route === 'primary') this.neededPrimary = true
      // CALL, DO and DISCARD count as writes, and may be mere set-up. A replica refuses those that are not.
      if (isReplica || statement.effect !== 'write') return run()
      const substitute = substituteFor(this.#context, sql, structured)
      return this.#context.router.run({ statement, sql, parameters, substitute, isCleanedUp: true, run })
    }

    async #runHeld(statement: Statement, sql: string, parameters?: unknown[], structured?: boolean): Promise<unknown> {
      const { router } = this.#context
      const run = (): Promise<unknown> => super.query(sql, parameters, structured)
      const substitute = substituteFor(this.#context, sql, structured)
      const call = { statement, sql, parameters, substitute, isCleanedUp: this.#hasHooks, run }
      // A write that will be refused needs no connection, and there may be none to be had.
      if (this.#held === undefined && statement.effect === 'write' && router.isReadOnly) return router.run(call)
      const { session, canMove, opened } = this.#hold(statement)
      // The primary is known at once, so a write pins its request before anything is awaited.
      if (session.role === undefined) await opened
      if (!canMove) return session.run(call)
      // The native runner never changes its connection, so it gets none while the router may still move the session.
      const movable = new DriverCall(this.#context, statement, sql, parameters)
      movable.prefer = this.prefer
      const around: Around<unknown, unknown> = (deliver) =>
        opened.then(() => this.#queryWithStandIn(movable, structured, deliver))
      return session.run({ ...movable.onHeldConnection(), substitute }, around).finally(() => this.#connectIfSettled())
    }

    #hold(statement?: Statement, serializable = false, ifRouted: Purpose = 'write'): HeldConnection {
      if (this.#held !== undefined) return this.#held
      const { kind, about } = this.plan
      // A hook may prepare a runner's connection only once, so a runner with hooks stays where it began.
      const canMove = (kind === 'read-only' || statement?.effect === 'write') && !this.#hasHooks
      const wanted = { statement: about ?? statement, prefer: this.prefer, serializable, canMove }
      const held = new HeldConnection(this.#context, this, kind === 'routed' ? ifRouted : kind, wanted)
      this.#held = held
      this.#connectWith(() => held.lend())
      void this.#connectIfSettled()
      return held
    }

    /** `destroy()` releases only the runners that have connected. A patched `connect` must run only when it is called. */
    #connectIfSettled(): Promise<unknown> | undefined {
      return this.#held?.canMove || isPatched() ? undefined : super.connect().catch(() => {})
    }

    /** Makes `obtain` the source of the native runner's connection. */
    #connectWith(obtain: () => Promise<Lease>): void {
      const note = (lease: Lease): void => {
        this.#lease = lease
        if (this.getReplicationMode() === 'master' || !this.#hasHooks) return
        const onError = (error: unknown): void => {
          this.hadError = true
          this.neededPrimary ||= isRefusedWrite(error)
        }
        watchStatements(this.#context.adapter.connectionOf(lease), { onError })
      }
      const stopLending = lendTo(this, () => {
        // TypeORM's own `connect` asks only once. A patched one may ask again, and must not reach the main primary.
        if (!isPatched()) stopLending()
        const obtained = obtain()
        obtained.then(note, () => {})
        return obtained
      })
    }
  }
  const ours = hooks.methodsOf(RoutingQueryRunner.prototype)
  return RoutingQueryRunner
})
