import type { DataSource } from 'typeorm'
import { asRoutingBuilder } from './query-builder.ts'
import { runnersOf } from './runners/factory.ts'
import { ROUTED } from './runners/plan.ts'

type Method = (...args: unknown[]) => unknown

/** The methods whose routed versions do the work themselves, and do not call the ones that they hide. */
export const WRAPPABLE = ['query', 'createQueryBuilder'] as const

/**
 * typeorm-transactional assigns its own `query` and `createQueryBuilder` to a data source, and they call
 * DataSource.prototype's rather than ours. Raw reads would stay on the primary, and `forcePrimary` would be ignored.
 */
export function keepRoutingWhenWrapped(dataSource: DataSource): void {
  aroundAssigned(dataSource, 'query', (call) => runnersOf(dataSource).withPlan(ROUTED, call))
  aroundAssigned(dataSource, 'createQueryBuilder', (call) => asRoutingBuilder(call()))
}

function aroundAssigned(
  dataSource: DataSource,
  name: (typeof WRAPPABLE)[number],
  around: (call: () => unknown) => unknown,
): void {
  let assigned: Method | undefined = Object.getOwnPropertyDescriptor(dataSource, name)?.value
  Object.defineProperty(dataSource, name, {
    configurable: true,
    get: () => assigned ?? Object.getPrototypeOf(dataSource)[name],
    set(method: Method) {
      // A test may assign a mock function and inspect it later, which a proxy still allows.
      assigned = new Proxy(method, { apply: (target, self, args) => around(() => Reflect.apply(target, self, args)) })
    },
  })
}
