import { markAsOurs } from '@readsplit/core/connections'
import { ReadsplitError } from 'readsplit'
import type { DataSource } from 'typeorm'
import type { Context } from './context.ts'
import { connectingWith, type Lease, poolInterception } from './internals.ts'
import { declareModels } from './models.ts'
import { currentMethods, withFields } from './patching.ts'
import type { Pool } from './pools/adapter.ts'
import type { Pools } from './pools/pools.ts'
import { primaryOptions } from './replication-block.ts'
import { routeResultCache } from './result-cache.ts'

function namedPrimariesOf({ router }: Context): Pool[] {
  return router.settings.databases.map(({ name }) => router.primaryOf(name))
}

/** A wrong URL for a named database should fail `initialize()`, as one for the main database does. */
async function tryNamedPrimaries(context: Context): Promise<void> {
  for (const pool of namedPrimariesOf(context)) context.adapter.giveBack(await pool.obtain())
}

/** Installs the PostgreSQL extensions that entities need in another database. The driver may be in use, and is not changed. */
function installExtensions({ driver }: DataSource, obtain: () => Promise<Lease>): Promise<void> {
  // An application's wrapper on the driver itself may be bound to it, and would act on the main database.
  return Object.getPrototypeOf(driver).afterConnect.call(connectingWith(driver, obtain))
}

/** Starts the router beside a driver that has connected without it. Leaves nothing open if it fails. */
export async function startBesideDriver(dataSource: DataSource, context: Context): Promise<void> {
  try {
    declareModels(dataSource, context.router)
    await context.router.start()
    if (context.router.settings.readOnly === undefined) {
      await tryNamedPrimaries(context)
      for (const pool of namedPrimariesOf(context)) await installExtensions(dataSource, pool.obtain)
    }
    context.connected = true
  } catch (error) {
    await stopRouter(context)
    throw error
  }
}

/** Closes the router's own pools, and the driver's too if `disconnect` does that. It never rejects. */
export async function stopRouter(context: Context, disconnect = async (): Promise<void> => {}): Promise<void> {
  context.connected = false
  await Promise.allSettled([context.router.close(disconnect)])
}

async function refuse(): Promise<never> {
  throw new ReadsplitError('READSPLIT_CLOSED', 'The data source is being destroyed. Await your queries first.')
}

/** Starts and stops the router with the driver, which also covers an `initialize()` that fails half-way. */
export function followDriver(dataSource: DataSource, context: Context, pools: Pools): void {
  const { driver } = dataSource
  const { router } = context
  const native = currentMethods(driver)
  const isReadOnly = router.settings.readOnly !== undefined
  // A read-only deployment never needs its primary, and with failover the configured primary may be down. In both
  // cases, the questions that the driver asks about its server while it connects are routed like any query.
  const primaryMayBeDown = isReadOnly || router.settings.failover !== undefined
  const obtaining = (obtain: () => Promise<Lease>): object => ({
    obtainMasterConnection: markAsOurs(() => obtain(), driver.obtainMasterConnection),
  })

  driver.connect = async () => {
    const options = primaryOptions(driver.options, router.dialect)
    try {
      context.connected = primaryMayBeDown
      if (!primaryMayBeDown) await tryNamedPrimaries(context)
      const interception = poolInterception(driver, pools.adoptMain, primaryMayBeDown ? pools.createMain : undefined)
      await withFields(driver, { options, ...interception }, () => native.connect.call(driver))
      context.connected = true
      await router.start()
      if (primaryMayBeDown && !isReadOnly) await tryNamedPrimaries(context)
    } catch (error) {
      // TypeORM cleans up only after a connect that succeeded.
      await stopRouter(context, () => native.disconnect.call(driver))
      throw error
    }
    routeResultCache(dataSource, router)
  }

  driver.afterConnect = async () => {
    const afterConnect = (): Promise<void> => native.afterConnect.call(driver)
    if (!context.connected) {
      // The application called `replicate` while the driver was connecting.
      await afterConnect()
      await startBesideDriver(dataSource, context)
      return routeResultCache(dataSource, router)
    }
    declareModels(dataSource, router)
    if (!isReadOnly) for (const pool of namedPrimariesOf(context)) await installExtensions(dataSource, pool.obtain)
    if (!primaryMayBeDown) return afterConnect()
    const runner = dataSource.createQueryRunner()
    try {
      // During the native step, `borrow` stands in for the primary's pool, which this runner may need.
      if (router.dialect === 'postgres') await runner.connect()
      const borrow = async (): Promise<Lease> => [await runner.connect(), () => {}]
      // Installing extensions is a write, and one that bypasses query runners.
      const options = { ...driver.options, installExtensions: false }
      await withFields(driver, { ...obtaining(borrow), options }, afterConnect)
      if (!isReadOnly) await installExtensions(dataSource, borrow)
    } finally {
      await runner.release()
    }
  }

  // Routing goes on while reads drain. After that the primary's pool is open for a moment longer, and has to refuse
  // new statements, since it would also take those that belong to another database.
  driver.disconnect = () =>
    router.close(async () => {
      context.connected = false
      await Promise.allSettled([...context.readOnlyRunners].map((runner) => runner.release()))
      return withFields(driver, obtaining(refuse), () => native.disconnect.call(driver))
    })
}
