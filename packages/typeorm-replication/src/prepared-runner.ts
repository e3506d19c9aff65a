import { type Statement, statementOf } from '@readsplit/core'
import { ReadTrails } from '@readsplit/core/scope'
import type { Role } from 'readsplit'
import type { ReplicationMode } from 'typeorm'
import { substituteFor } from './calls.ts'
import type { Driver, NativeRunner, NativeRunnerClass } from './internals.ts'
import { NodeConnection } from './node-connection.ts'
import type { Pool } from './pools/pool.ts'
import type { RoutingRunner, RunnerPlan } from './query-runner.ts'
import { warnKeptOnPrimary } from './runner-hooks.ts'
import type { Shared } from './shared.ts'

/** Where a prepared runner gets the application's runners from. */
export interface RunnerSource {
  /** Made already, and not yet used. */
  readonly first: RoutingRunner
  another(plan: RunnerPlan): RoutingRunner
}

export type PreparedRunnerClass = new (driver: Driver, shared: Shared, source: RunnerSource) => NativeRunner

interface Reader {
  readonly runner: RoutingRunner
  readonly connection: NodeConnection
}

/**
 * Stands in front of runners whose connections the application prepares. A hook may run only once for a runner, so a
 * runner never changes its connection: a read that moves to another node gets a new runner, and is prepared afresh.
 */
export function preparedRunnerClass(Native: NativeRunnerClass): PreparedRunnerClass {
  return class PreparedQueryRunner extends Native {
    readonly plan: RunnerPlan
    prefer: Role | undefined
    fillsCache = false
    readonly #shared: Shared
    readonly #source: RunnerSource
    readonly #trails = new ReadTrails()
    #unused: RoutingRunner | undefined
    #reader: Reader | undefined
    /** Takes every statement from the first that is not a plain read. */
    #holder: RoutingRunner | undefined

    constructor(driver: Driver, shared: Shared, source: RunnerSource) {
      super(driver, 'slave')
      this.#shared = shared
      this.#source = source
      this.#unused = source.first
      this.plan = source.first.plan
      this.prefer = this.plan.prefer
      this.data = source.first.data
    }

    get heldDatabase(): string | undefined {
      return this.#holder?.heldDatabase
    }

    override async query(sql: string, parameters?: unknown[], structured?: boolean): Promise<unknown> {
      const statement = this.#classify(sql)
      const send = (runner: NativeRunner): Promise<unknown> => runner.query(sql, parameters, structured)
      if (this.isReleased) return send(this.#source.first)
      if (this.#holder !== undefined || statement.effect !== 'read')
        return send(this.#hold({ kind: 'write', about: statement }))

      const { router } = this.#shared
      let latest: NodeConnection | undefined
      const attempt = async (pool: Pool, isReplica: boolean): Promise<unknown> => {
        const reader = this.#readerOn(pool, isReplica)
        latest = reader.connection
        try {
          return await reader.connection.run(() => send(reader.runner))
        } catch (error) {
          if (isReplica && this.#reader === reader) this.#leave()
          throw error
        } finally {
          if (reader.connection.neededPrimary) warnKeptOnPrimary(this.#shared, 'writes')
        }
      }
      const route = (prefer: Role | undefined): Promise<unknown> =>
        router.run({
          statement,
          sql,
          parameters,
          prefer,
          trails: this.#trails,
          run: (pool, role) => attempt(pool, role === 'replica'),
          substitute: substituteFor(this.#shared, sql, structured),
        })
      const result = await route(this.fillsCache ? 'primary' : this.prefer)
      return latest?.neededPrimary ? route('primary') : result
    }

    override async stream(...args: Parameters<NativeRunner['stream']>): Promise<unknown> {
      if (this.#holder !== undefined) return this.#holder.stream(...args)
      const about = await this.#shared.router.resolve(this.#classify(args[0]))
      const kind = about.effect === 'read' ? 'read' : 'write'
      return this.#hold({ kind, about, prefer: this.prefer, forOneStream: true }).stream(...args)
    }

    override connect(): Promise<unknown> {
      return this.#hold().connect()
    }

    override startTransaction(isolationLevel?: string): Promise<void> {
      return this.#transact((runner) => runner.startTransaction(isolationLevel))
    }

    override commitTransaction(): Promise<void> {
      return this.#transact((runner) => runner.commitTransaction())
    }

    override rollbackTransaction(): Promise<void> {
      return this.#transact((runner) => runner.rollbackTransaction())
    }

    override async release(): Promise<void> {
      if (this.isReleased) return
      Object.assign(this, { isReleased: true })
      await this.vacate()
      const last = this.#holder ?? this.#unused
      try {
        await last?.release()
      } catch (error) {
        // A stream that was cut short may have taken its connection with it, and nobody awaits its release.
        if (!last?.plan.forOneStream) throw error
        await last.discard(error)
      }
    }

    override getReplicationMode(): ReplicationMode {
      return this.#holder?.getReplicationMode() ?? 'slave'
    }

    async vacate(): Promise<void> {
      const reader = this.#reader
      this.#reader = undefined
      await reader?.connection.release(reader.runner)
    }

    /** Does not wait, since the node that it leaves may have stopped answering. */
    #leave(): void {
      this.vacate().catch(() => {})
    }

    #classify(sql: unknown): Statement {
      return typeof sql === 'string' ? this.#shared.router.classify(sql) : statementOf('write')
    }

    #next(plan: RunnerPlan): RoutingRunner {
      const unused = this.#unused
      this.#unused = undefined
      this.#leave()
      unused?.follow(plan)
      return unused ?? this.#source.another(plan)
    }

    #readerOn(pool: Pool, isReplica: boolean): Reader {
      if (this.#reader?.connection.pool === pool && !this.#reader.runner.isReleased) return this.#reader
      const connection = new NodeConnection(pool, isReplica)
      this.#reader = { connection, runner: this.#next({ kind: 'routed', connection }) }
      return this.#reader
    }

    #hold(plan: RunnerPlan = { kind: 'write', about: this.plan.about }): RoutingRunner {
      this.#holder ??= this.#next(plan)
      return this.#holder
    }

    async #transact(step: (runner: NativeRunner) => Promise<void>): Promise<void> {
      const runner = this.#hold()
      try {
        await step(runner)
      } finally {
        Object.assign(this, { isTransactionActive: runner.isTransactionActive })
      }
    }
  }
}
