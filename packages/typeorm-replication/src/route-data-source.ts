import { configuredServers, createRouter, ROUTER_HANDLE, type Settings } from '@readsplit/core'
import { isRecord } from '@readsplit/core/checks'
import { currentScope, DEFAULT_DATABASE } from '@readsplit/core/scope'
import type { Dialect } from 'readsplit'
import type { DataSource } from 'typeorm'
import { serverOptions, successorOptions } from './credentials.ts'
import { type DriverOptions, driverOf, overrideDatabaseName, takeOver } from './internals.ts'
import { join, leave, lifecycleOf } from './lifecycle.ts'
import { SLAVES } from './options.ts'
import type { Pool } from './pools/pool.ts'
import { Pools } from './pools/pools.ts'
import { primaryOptions, slaveOptions } from './replication-block.ts'
import { routeResultCache } from './result-cache.ts'
import { RunnerFactory } from './runner-factory.ts'
import type { Shared } from './shared.ts'
import { keepRoutingWhenWrapped } from './wrapped-methods.ts'

export interface Routing {
  /** Starts the router beside a data source that is already initialized. Leaves nothing open if it fails. */
  join(): Promise<void>
  /** Undoes `join`. */
  leave(): Promise<void>
  /** Puts the router between the data source and its driver. Nothing before this changes either. */
  install(): void
}

/** Makes a data source's router. Whatever can go wrong does so before `install`. */
export function routingFor(dataSource: DataSource, dialect: Dialect, settings: Settings): Routing {
  const pools = new Pools(dataSource, dialect)
  const driver = driverOf(dataSource)
  // Read each time, because setOptions() may change them before initialize().
  const mainOptions = (): DriverOptions => primaryOptions(driver.options, dialect)
  const servers = configuredServers<Pool, DriverOptions>({
    main: mainOptions,
    derive: (given, primary) =>
      given.label.startsWith(SLAVES)
        ? slaveOptions(given, dataSource.options, dialect)
        : serverOptions(driver, given, primary, dialect),
    promote: (replica, primary) => successorOptions(driver, replica, primary, dialect),
    open: (options, plan, isMain) => pools.open(options, plan, isMain),
  })
  const driverError = (error: unknown): unknown => (isRecord(error) ? (error.driverError ?? error) : error)
  const router = createRouter({ ...servers, dialect, driverError }, settings)
  const shared: Shared = { router, pools, connected: false }
  const databaseName = (): string | undefined => {
    const { database, modelBindings } = currentScope()
    // The driver has asked the main primary for its name, which a pooler's alias is not.
    const isMain = (database ?? DEFAULT_DATABASE) === DEFAULT_DATABASE
    return modelBindings || isMain ? undefined : router.primaryOf(database).databaseName
  }

  return {
    join: () => join(dataSource, shared),
    leave: () => leave(shared),
    install() {
      pools.adoptCurrent()
      if (settings.databases.length > 0) overrideDatabaseName(driver, databaseName)
      takeOver(driver, lifecycleOf(dataSource, shared, new RunnerFactory(dataSource, shared), mainOptions))
      if (shared.connected) routeResultCache(dataSource, router)
      Object.defineProperty(dataSource, ROUTER_HANDLE, { value: () => router.handle })
      keepRoutingWhenWrapped(dataSource)
    },
  }
}
