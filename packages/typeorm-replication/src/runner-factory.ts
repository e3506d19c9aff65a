import type { DataSource, QueryRunner, ReplicationMode } from 'typeorm'
import { adopting } from './adopted-runner.ts'
import {
  type Driver,
  driverOf,
  inheritedRunnerMaker,
  isOriginal,
  type NativeRunnerClass,
  nativeRunnerClass,
} from './internals.ts'
import { type PreparedRunnerClass, preparedRunnerClass } from './prepared-runner.ts'
import { type RoutingRunner, type RoutingRunnerClass, type RunnerPlan, routingRunnerClass } from './query-runner.ts'
import { hasPreparingSubscriber, warnKeptOnPrimary } from './runner-hooks.ts'
import type { Shared } from './shared.ts'

const RUNNERS = Symbol.for('readsplit.v1.typeorm.runners')

export const ROUTED: RunnerPlan = { kind: 'routed' }
export const ON_PRIMARY: RunnerPlan = { kind: 'write' }
const ON_REPLICA: RunnerPlan = { kind: 'read', prefer: 'replica' }

/** Makes a data source's query runners. */
export class RunnerFactory {
  readonly shared: Shared
  readonly #dataSource: DataSource
  readonly #driver: Driver
  readonly #Runner: RoutingRunnerClass
  readonly #Prepared: PreparedRunnerClass
  #creating = false
  #planned: RunnerPlan | undefined
  #builderExpected = false

  constructor(dataSource: DataSource, shared: Shared) {
    this.#dataSource = dataSource
    this.#driver = driverOf(dataSource)
    this.shared = shared
    const Native = nativeRunnerClass(this.#driver)
    this.#Runner = routingRunnerClass(Native)
    this.#Prepared = preparedRunnerClass(Native)
    Object.defineProperty(dataSource, RUNNERS, { value: this })
  }

  /** Goes through the data source, so that libraries which wrap `createQueryRunner` see every runner. */
  create(mode: ReplicationMode, plan: RunnerPlan): QueryRunner {
    const first = this.#make(mode, plan)
    if (plan.kind !== 'routed' || !this.shared.connected) return first as unknown as QueryRunner
    if (first.heldDatabase !== undefined) warnKeptOnPrimary(this.shared, 'early')
    else if (first.isWrapped || hasPreparingSubscriber(this.#dataSource)) {
      const another = (next: RunnerPlan): RoutingRunner => this.#make(mode, next)
      const prepared = new this.#Prepared(this.#driver, this.shared, { first, another }) as unknown as QueryRunner
      return Object.assign(prepared, { manager: this.#dataSource.createEntityManager(prepared) })
    }
    return first as unknown as QueryRunner
  }

  #make(mode: ReplicationMode, plan: RunnerPlan): RoutingRunner {
    this.#creating = true
    this.#planned = plan
    try {
      const made = this.adopt(this.#dataSource.createQueryRunner(mode), mode) as unknown as RoutingRunner
      made.preparing = 0
      return made
    } finally {
      this.#planned = undefined
      this.#creating = false
    }
  }

  /** The first runner that `work` makes before it returns follows `plan`. */
  planning<T>(plan: RunnerPlan, work: () => T): T {
    this.#planned = plan
    try {
      return work()
    } finally {
      this.#planned = undefined
    }
  }

  /** A builder that is not ours asks for the mode and for a runner in one expression. This tells it from a user. */
  expectBuilder(): void {
    this.#builderExpected = true
    queueMicrotask(() => {
      this.#builderExpected = false
    })
  }

  /** For the driver. With no plan, the runner is the caller's to hold, on the kind of node that it asked for. */
  construct(mode: ReplicationMode): QueryRunner {
    const maker = inheritedRunnerMaker(this.#driver)
    if (!isOriginal(this.#driver, maker)) return this.adopt(maker.call(this.#driver, mode), mode)
    return this.#build(this.#Runner, this.#driver, mode)
  }

  /** Routes a runner that the application's own `createQueryRunner` made. One of ours is left as it is. */
  adopt(made: QueryRunner, mode: ReplicationMode): QueryRunner {
    if ('follow' in made) return made
    return this.#build(adopterOf(made), made, mode)
  }

  /**
   * A copy of the data source has TypeORM's own builders, which do not say when a read checks a write or fills a cache.
   * So its runners keep to the primary, where they still pin and obey scopes.
   */
  adoptFromCopy(made: QueryRunner, mode: ReplicationMode): QueryRunner {
    if ('follow' in made) return made
    warnKeptOnPrimary(this.shared, 'copy')
    return new (adopterOf(made))(made, mode, this.shared, ON_PRIMARY) as unknown as QueryRunner
  }

  #build(Runner: RoutingRunnerClass, from: Driver | QueryRunner, mode: ReplicationMode): QueryRunner {
    const forReads = this.#builderExpected ? ROUTED : ON_REPLICA
    const plan = this.#planned ?? (mode === 'slave' ? forReads : ON_PRIMARY)
    this.#builderExpected = false
    this.#planned = undefined
    const runner = new Runner(from, mode, this.shared, plan)
    if (this.#creating) runner.preparing++
    return runner as unknown as QueryRunner
  }
}

function adopterOf(made: QueryRunner): RoutingRunnerClass {
  return routingRunnerClass(adopting(made.constructor as NativeRunnerClass))
}

export function runnersOf(dataSource: DataSource): RunnerFactory {
  return (dataSource as DataSource & { [RUNNERS]: RunnerFactory })[RUNNERS]
}
