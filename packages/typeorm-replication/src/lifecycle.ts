import type { DataSource } from 'typeorm'
import { type DriverOptions, driverOf, installExtensions, type Lifecycle, neverReloadInserts } from './internals.ts'
import { declareModels } from './models.ts'
import type { Pool } from './pools/pool.ts'
import { routeResultCache } from './result-cache.ts'
import type { RunnerFactory } from './runner-factory.ts'
import type { Shared } from './shared.ts'

function namedPrimariesOf({ router }: Shared): Pool[] {
  return router.settings.databases.map(({ name }) => router.primaryOf(name))
}

async function tryNamedPrimaries(shared: Shared): Promise<void> {
  for (const pool of namedPrimariesOf(shared)) pool.giveBack(await pool.obtain())
}

async function prepareNamedPrimaries(dataSource: DataSource, shared: Shared): Promise<void> {
  for (const pool of namedPrimariesOf(shared)) await installExtensions(driverOf(dataSource), () => pool.obtain())
}

/** Does for a driver that has connected without the router what `lifecycleOf` would have done. */
export async function join(dataSource: DataSource, shared: Shared): Promise<void> {
  const { router } = shared
  try {
    declareModels(dataSource, router)
    await router.start()
    if (router.settings.readOnly === undefined) {
      await tryNamedPrimaries(shared)
      await prepareNamedPrimaries(dataSource, shared)
    }
    shared.connected = true
  } catch (error) {
    await leave(shared)
    throw error
  }
}

/** Closes the router's own pools, and leaves the driver's open. */
export async function leave(shared: Shared): Promise<void> {
  shared.connected = false
  await Promise.allSettled([shared.router.close(async () => {})])
}

/** Starts and stops the router with the driver, which also covers an `initialize()` that fails half-way. */
export function lifecycleOf(
  dataSource: DataSource,
  shared: Shared,
  runners: RunnerFactory,
  primary: () => DriverOptions,
): Lifecycle {
  const { router, pools } = shared
  const readOnly = router.settings.readOnly !== undefined
  if (readOnly) neverReloadInserts(driverOf(dataSource))
  const follows = router.settings.failover !== undefined
  // With failover, the server in the data source's options may have lost its place, and be down.
  const isRouted = readOnly || follows
  let askingPrimary = false

  return {
    // The driver's own questions about the server's version are not the application's queries.
    createQueryRunner: (mode, native) => (askingPrimary ? native() : runners.construct(mode)),

    adoptFromCopy: (made, mode) => (shared.connected ? runners.adoptFromCopy(made, mode) : made),

    async connect(native, undo) {
      const options = primary()
      try {
        // A read-only deployment asks a replica those questions instead, and never needs its primary.
        shared.connected = isRouted
        askingPrimary = !isRouted
        if (!isRouted) await tryNamedPrimaries(shared)
        await native({ options, adopt: pools.adoptMain, untriedPool: isRouted ? pools.untriedMain : undefined })
        askingPrimary = false
        shared.connected = true
        await router.start()
        if (follows && !readOnly) await tryNamedPrimaries(shared)
      } catch (error) {
        askingPrimary = false
        shared.connected = false
        // TypeORM cleans up only after a connect that succeeded, and has nothing to undo if it made no pool.
        await Promise.allSettled([router.close(undo)])
        throw error
      }
      routeResultCache(dataSource, router)
    },

    async afterConnect(native) {
      if (!shared.connected) {
        // The driver was already connecting when it was taken over.
        await native()
        await join(dataSource, shared)
        return routeResultCache(dataSource, router)
      }
      declareModels(dataSource, router)
      if (!readOnly) {
        await prepareNamedPrimaries(dataSource, shared)
        if (!follows) return native()
      }
      const runner = dataSource.createQueryRunner()
      try {
        // While the native step runs, `borrow` stands in for the primary's pool, which this runner may need.
        if (dataSource.options.type === 'postgres') await runner.connect()
        const borrow = async (): Promise<unknown> => [await runner.connect(), () => {}]
        await native(borrow)
        if (!readOnly) await installExtensions(driverOf(dataSource), borrow)
      } finally {
        await runner.release()
      }
    },

    // While reads drain the primary's pool is open, and a statement that was not routed would run there.
    disconnect: (native) =>
      router.close(() => {
        shared.connected = false
        return native()
      }),
  }
}
