import { configuredServers, createRouter, ROUTER_HANDLE, type Router, type Settings } from '@readsplit/core'
import { isRecord } from '@readsplit/core/checks'
import { currentScope, DEFAULT_DATABASE } from '@readsplit/core/scope'
import type { Dialect } from 'readsplit'
import type { DataSource, Driver } from 'typeorm'
import type { Context } from './context.ts'
import { serverOptions, successorOptions } from './credentials.ts'
import type { DriverOptions } from './internals.ts'
import { followDriver } from './lifecycle.ts'
import { SLAVES } from './options.ts'
import type { Pool } from './pools/adapter.ts'
import { Pools } from './pools/pools.ts'
import { primaryOptions, slaveOptions } from './replication-block.ts'
import { routeResultCache } from './result-cache.ts'
import { RunnerFactory } from './runners/factory.ts'
import { keepRoutingWhenWrapped } from './wrapped-methods.ts'

export interface Routing {
  readonly context: Context
  /** Puts the router between the data source and its driver. Nothing before this changes either. */
  install(): void
}

/** Makes a data source's router. Whatever can go wrong does so before `install`. */
export function routingFor(dataSource: DataSource, dialect: Dialect, settings: Settings): Routing {
  const { driver } = dataSource
  const pools = new Pools(dataSource, dialect)
  const servers = configuredServers<Pool, DriverOptions>({
    // These are read each time, because setOptions() may change them before initialize().
    main: () => primaryOptions(driver.options, dialect),
    derive: (given, primary) =>
      given.label.startsWith(SLAVES)
        ? slaveOptions(given, dataSource.options, dialect)
        : serverOptions(driver, given, primary, dialect),
    promote: (replica, primary) => successorOptions(driver, replica, primary, dialect),
    open: (options, plan, isMain) => pools.open(options, plan, isMain),
  })
  const driverError = (error: unknown): unknown => (isRecord(error) ? (error.driverError ?? error) : error)
  const router = createRouter({ ...servers, dialect, driverError }, settings)
  const context: Context = { router, adapter: pools.adapter, readOnlyRunners: new Set(), connected: false }

  const install = (): void => {
    pools.adoptDriversPool()
    // With this set, runners would take connections from the pools of TypeORM's own `replication` block.
    driver.isReplicated = false
    if (settings.databases.length > 0) nameDatabaseByScope(driver, router)
    if (settings.readOnly !== undefined) neverReloadInserts(driver)
    new RunnerFactory(dataSource, context).install()
    followDriver(dataSource, context, pools)
    if (context.connected) routeResultCache(dataSource, router)
    Object.defineProperty(dataSource, ROUTER_HANDLE, { value: () => router.handle })
    keepRoutingWhenWrapped(dataSource)
  }
  return { context, install }
}

/** Schema work looks tables up, and on MySQL drops them, by the driver's name for its database. */
function nameDatabaseByScope(driver: Driver, router: Router<Pool>): void {
  // The driver asks the main primary for this name, so it is right even where the URL has a pooler's alias.
  let main = driver.database
  const get = (): string | undefined => {
    const { database = DEFAULT_DATABASE, modelBindings } = currentScope()
    return modelBindings || database === DEFAULT_DATABASE ? main : (router.primaryOf(database).databaseName ?? main)
  }
  Object.defineProperty(driver, 'database', { enumerable: true, get, set: (name) => (main = name) })
}

/** Without RETURNING, TypeORM reloads an inserted row by its id, and throws when a skipped insert gave it none. */
function neverReloadInserts(driver: Driver): void {
  const supported = driver.isReturningSqlSupported.bind(driver)
  driver.isReturningSqlSupported = (kind) => kind === 'insert' || supported(kind)
}
