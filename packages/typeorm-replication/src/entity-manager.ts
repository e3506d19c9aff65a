import { statementOf } from '@readsplit/core'
import { withPrimary } from 'readsplit'
import { EntityManager, type EntityTarget, type ObjectLiteral } from 'typeorm'
import { currentMethods, defineMethods } from './patching.ts'
import { runnersOf } from './runners/factory.ts'
import type { PlannedRunner } from './runners/plan.ts'

type Persisting = 'save' | 'remove' | 'softRemove' | 'recover'
type Method = (this: EntityManager, ...args: unknown[]) => Promise<unknown>

/** An entity manager whose reads-before-writes and implicit transactions start on the right server. */
export class RoutingEntityManager extends EntityManager {}

defineMethods(RoutingEntityManager.prototype, managerOverrides(EntityManager.prototype))

/** Makes a manager that exists already, of any class, behave as a `RoutingEntityManager`. */
export function routeManager(manager: EntityManager): EntityManager {
  if (!(manager instanceof RoutingEntityManager)) defineMethods(manager, managerOverrides(currentMethods(manager)))
  return manager
}

function managerOverrides(hidden: EntityManager): object {
  const below = hidden as unknown as Record<Persisting | 'preload', Method>
  const overrides: Partial<typeof below> = {
    // What it loads is about to be saved, and a stale column would be written back over a newer one.
    preload(...args) {
      return withPrimary(() => below.preload.apply(this, args))
    },
  }
  for (const name of ['save', 'remove', 'softRemove', 'recover'] as const) {
    overrides[name] = function (...args) {
      return persist(this, below[name], args)
    }
  }
  return overrides
}

function persist(manager: EntityManager, method: Method, args: unknown[]): Promise<unknown> {
  const kind = (manager.queryRunner as Partial<PlannedRunner> | undefined)?.plan?.kind
  const send = (): Promise<unknown> => method.apply(manager, args)
  if (kind === 'read' || kind === 'read-only') return send()
  const table = targetTable(manager, args)
  return runnersOf(manager.connection).context.router.asWrite(table === undefined ? [] : [table], () => {
    // A subscriber's manager has the runner of the read that triggered it. Compared with a replica's older row, a
    // change could look like none and never be written.
    if (kind === 'routed') return withPrimary(send)
    return table === undefined || manager.queryRunner !== undefined
      ? send()
      : persistOnOwnRunner(manager, table, method, args)
  })
}

/** The table that a call persists to. It matters, and is looked up, only where the data source has named databases. */
function targetTable({ connection }: EntityManager, [first]: unknown[]): string | undefined {
  if (runnersOf(connection).context.router.settings.databases.length === 0) return undefined
  const subject: unknown = Array.isArray(first) ? first[0] : first
  if (subject === undefined || subject === null) return undefined
  const isTarget = typeof subject !== 'object' || '@instanceof' in subject
  const target = (isTarget ? subject : subject.constructor) as EntityTarget<ObjectLiteral>
  return connection.hasMetadata(target) ? connection.getMetadata(target).tableName.toLowerCase() : undefined
}

/** `save` and its like begin with START TRANSACTION, which does not say which database the entity lives in. */
async function persistOnOwnRunner(
  manager: EntityManager,
  table: string,
  method: Method,
  args: unknown[],
): Promise<unknown> {
  const runner = runnersOf(manager.connection).create('master', { kind: 'write', about: statementOf('write', [table]) })
  try {
    return await method.apply(runner.manager, args)
  } finally {
    await runner.release()
  }
}
