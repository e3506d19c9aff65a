import type { DataSource, QueryRunner, ReplicationMode } from 'typeorm'
import type { Context } from '../context.ts'
import {
  type Driver,
  idleRunner,
  isCopyOf,
  isOriginal,
  type NativeRunnerClass,
  sharesConnections,
} from '../internals.ts'
import { currentMethods } from '../patching.ts'
import { adoptingBase } from './adopted-runner.ts'
import { forwardingRunnerClass } from './forwarding-runner.ts'
import { hasPreparingSubscriber, warnKeptOnPrimary } from './hooks.ts'
import { ON_PRIMARY, type RunnerPlan } from './plan.ts'
import { type RoutingRunner, routingRunnerClass } from './routing-runner.ts'

const RUNNERS = Symbol.for('readsplit.v1.typeorm.runners')

const ON_REPLICA: RunnerPlan = { kind: 'read', prefer: 'replica' }
const FOR_NATIVE_BUILDER: RunnerPlan = { kind: 'routed' }

export function runnersOf(dataSource: DataSource): RunnerFactory {
  return (dataSource as DataSource & { [RUNNERS]: RunnerFactory })[RUNNERS]
}

/** Makes a data source's query runners, and gives each its plan. */
export class RunnerFactory {
  readonly context: Context
  readonly #dataSource: DataSource
  readonly #Native: NativeRunnerClass
  /** `createQueryRunner` takes only a mode, and the application may have wrapped it, so a plan waits here for its runner. */
  #nextPlan: RunnerPlan | undefined

  constructor(dataSource: DataSource, context: Context) {
    this.context = context
    this.#dataSource = dataSource
    this.#Native = idleRunner(dataSource.driver).constructor as NativeRunnerClass
  }

  /** From now on, every runner that the driver makes is routed. */
  install(): void {
    const { driver } = this.#dataSource
    // This sees a patch that the application puts on the driver's prototype later.
    const hidden = currentMethods(driver)
    const Runner = routingRunnerClass(this.#Native)
    const make = (caller: Driver, mode: ReplicationMode): QueryRunner => {
      // Row-security libraries copy a driver's fields, this method included, to a subclass that makes runners of its own.
      if (isCopyOf(driver, caller)) return this.#makeForCopy(caller, mode)
      const below = hidden.createQueryRunner
      if (!isOriginal(driver, below)) return this.adopt(below.call(driver, mode), mode)
      return new Runner(driver, mode, this.context, this.#takePlan(mode))
    }
    driver.createQueryRunner = function (mode) {
      return make(this, mode)
    }
    Object.defineProperty(this.#dataSource, RUNNERS, { value: this })
  }

  /** Makes a runner for one of readsplit's own builders or methods. */
  create(mode: ReplicationMode, plan: RunnerPlan): QueryRunner {
    const first = this.#askDataSource(mode, plan)
    if (plan.kind !== 'routed' || !this.context.connected) return first
    if (first.heldDatabase !== undefined) warnKeptOnPrimary(this.context, 'usedEarly')
    else if (first.isWrapped || hasPreparingSubscriber(this.#dataSource)) {
      const Forwarding = forwardingRunnerClass(this.#Native)
      const runner = new Forwarding(this.context, first, (next) => this.#askDataSource(mode, next))
      return Object.assign(runner, { manager: this.#dataSource.createEntityManager(runner) })
    }
    return first
  }

  /** The first runner that `work` makes before it returns follows `plan`. */
  withPlan<T>(plan: RunnerPlan, work: () => T): T {
    this.#nextPlan = plan
    try {
      return work()
    } finally {
      this.#nextPlan = undefined
    }
  }

  /** TypeORM's own select builder is about to ask for a 'slave' runner. Unlike a user who asks, it wants its read routed. */
  expectNativeBuilder(): void {
    this.#nextPlan ??= FOR_NATIVE_BUILDER
    queueMicrotask(() => {
      this.#nextPlan = undefined
    })
  }

  /** Routes a runner that the application's own `createQueryRunner` made. One of ours is left as it is. */
  adopt(made: QueryRunner, mode: ReplicationMode, plan?: RunnerPlan): RoutingRunner {
    if ('follow' in made) return made as RoutingRunner
    const Adopted = routingRunnerClass(adoptingBase(made.constructor as NativeRunnerClass))
    return new Adopted(made, mode, this.context, plan ?? this.#takePlan(mode))
  }

  /** Goes through the data source, so that libraries which wrap `createQueryRunner` see every runner. */
  #askDataSource(mode: ReplicationMode, { kind, prefer, about, server, forOneStream }: RunnerPlan): RoutingRunner {
    const plan = { kind, prefer, about, server, forOneStream, isBeingMade: true }
    const runner = this.withPlan(plan, () => this.adopt(this.#dataSource.createQueryRunner(mode), mode))
    plan.isBeingMade = false
    return runner
  }

  /**
   * A copy of the data source has TypeORM's own builders, which do not say when a read checks a write or fills a cache.
   * So its runners keep to the primary, where they still pin and obey scopes.
   */
  #makeForCopy(copy: Driver, mode: ReplicationMode): QueryRunner {
    const made: QueryRunner = copy.constructor.prototype.createQueryRunner.call(copy, mode)
    if ('follow' in made || !this.context.connected || !sharesConnections(copy, this.#dataSource.driver)) return made
    warnKeptOnPrimary(this.context, 'copiedDriver')
    return this.adopt(made, mode, ON_PRIMARY)
  }

  /** With no plan, the runner is the application's own, and holds a connection to the kind of server that it asked for. */
  #takePlan(mode: ReplicationMode): RunnerPlan {
    const plan = this.#nextPlan
    this.#nextPlan = undefined
    if (mode === 'slave') return plan ?? ON_REPLICA
    return plan === undefined || plan === FOR_NATIVE_BUILDER ? ON_PRIMARY : plan
  }
}
