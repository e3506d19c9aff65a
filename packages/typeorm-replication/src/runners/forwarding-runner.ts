import { ReadTrails } from '@readsplit/core/scope'
import type { Role } from 'readsplit'
import { QueryRunnerAlreadyReleasedError, type ReplicationMode } from 'typeorm'
import type { Context } from '../context.ts'
import type { NativeRunner, NativeRunnerClass } from '../internals.ts'
import { oncePerClass } from '../patching.ts'
import type { Pool } from '../pools/adapter.ts'
import { classify, substituteFor } from './driver-call.ts'
import { warnKeptOnPrimary } from './hooks.ts'
import type { PlannedRunner, RunnerPlan } from './plan.ts'
import type { RoutingRunner } from './routing-runner.ts'

type MakeRunner = (plan: RunnerPlan) => RoutingRunner

/** `first` has been made by the application's `createQueryRunner`, and not yet used. */
type ForwardingRunnerClass = new (context: Context, first: RoutingRunner, makeRunner: MakeRunner) => PlannedRunner

/** The runner that has the connection to the server of the latest read. */
interface Reader {
  readonly runner: RoutingRunner
  readonly reads: Promise<unknown>[]
}

/**
 * Stands in front of runners whose connections the application prepares with hooks. A hook may run only once for a
 * runner, so a runner never changes its connection: a read that moves to another server is forwarded to a new runner.
 */
export const forwardingRunnerClass = oncePerClass((Native: NativeRunnerClass): ForwardingRunnerClass => {
  return class ForwardingQueryRunner extends Native {
    readonly plan: RunnerPlan
    prefer: Role | undefined
    fillsCache = false
    readonly #context: Context
    readonly #makeRunner: MakeRunner
    readonly #trails = new ReadTrails()
    #unused: RoutingRunner | undefined
    #reader: Reader | undefined
    /** Takes every statement from the first that is not a plain read. */
    #holder: RoutingRunner | undefined

    constructor(context: Context, first: RoutingRunner, makeRunner: MakeRunner) {
      super(first.connection.driver, 'slave')
      this.#context = context
      this.#makeRunner = makeRunner
      this.#unused = first
      this.plan = first.plan
      this.prefer = first.plan.prefer
      this.data = first.data
    }

    get heldDatabase(): string | undefined {
      return this.#holder?.heldDatabase
    }

    override async query(sql: string, parameters?: unknown[], structured?: boolean): Promise<unknown> {
      if (this.isReleased) throw new QueryRunnerAlreadyReleasedError()
      const statement = classify(this.#context, sql)
      if (this.#holder !== undefined || statement.effect !== 'read')
        return this.#hold({ kind: 'write', about: statement }).query(sql, parameters, structured)

      let wasUnprepared = false
      const run = async (pool: Pool, role: Role): Promise<unknown> => {
        const reader = this.#readerOn(pool, role)
        const { runner, reads } = reader
        const read = runner.query(sql, parameters, structured)
        reads.push(read)
        try {
          const result = await read
          // The read has succeeded, so any error on its connection was one that a hook ignored.
          wasUnprepared = runner.neededPrimary || runner.hadError
          return result
        } catch (error) {
          if (role === 'replica' && this.#reader === reader) this.#leaveReader()
          throw error
        } finally {
          if (wasUnprepared || runner.neededPrimary) warnKeptOnPrimary(this.#context, 'hookNeedsPrimary')
        }
      }
      const substitute = substituteFor(this.#context, sql, structured)
      const call = { statement, sql, parameters, trails: this.#trails, substitute, run }
      const result = await this.#context.router.run({ ...call, prefer: this.fillsCache ? 'primary' : this.prefer })
      return wasUnprepared ? this.#context.router.run({ ...call, prefer: 'primary' }) : result
    }

    override async stream(...args: Parameters<NativeRunner['stream']>): Promise<unknown> {
      if (this.#holder !== undefined) return this.#holder.stream(...args)
      const about = await this.#context.router.resolve(classify(this.#context, args[0]))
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
      await this.releaseReader()
      const last = this.#holder ?? this.#unused
      if (last !== undefined) await releaseOrDiscard(last)
    }

    override getReplicationMode(): ReplicationMode {
      return this.#holder?.getReplicationMode() ?? 'slave'
    }

    async releaseReader(): Promise<void> {
      const reader = this.#reader
      if (reader === undefined) return
      this.#reader = undefined
      await Promise.allSettled(reader.reads)
      await releaseOrDiscard(reader.runner)
    }

    /** Does not wait, since the server that it leaves may have stopped answering. */
    #leaveReader(): void {
      this.releaseReader().catch(() => {})
    }

    #nextRunner(plan: RunnerPlan): RoutingRunner {
      const unused = this.#unused
      this.#unused = undefined
      this.#leaveReader()
      unused?.follow(plan)
      return unused ?? this.#makeRunner(plan)
    }

    #readerOn(pool: Pool, role: Role): Reader {
      if (this.#reader?.runner.plan.server?.pool !== pool || this.#reader.runner.isReleased)
        this.#reader = { runner: this.#nextRunner({ kind: 'routed', server: { pool, role } }), reads: [] }
      return this.#reader
    }

    #hold(plan: RunnerPlan = { kind: 'write', about: this.plan.about }): RoutingRunner {
      this.#holder ??= this.#nextRunner(plan)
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
})

async function releaseOrDiscard(runner: RoutingRunner): Promise<void> {
  try {
    await runner.release()
  } catch (error) {
    await runner.discard()
    // A replica's trouble must not fail a read that has its answer, and nobody awaits the release of a stream.
    if (runner.plan.server?.role !== 'replica' && !runner.plan.forOneStream) throw error
  }
}
