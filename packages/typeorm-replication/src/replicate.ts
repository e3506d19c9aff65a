import { ROUTER_HANDLE } from '@readsplit/core'
import { invalidOption, isRecord, unsupportedOrm } from '@readsplit/core/checks'
import { ReadsplitError } from 'readsplit'
import { DataSource } from 'typeorm'
import { routeManager } from './entity-manager.ts'
import { startBesideDriver, stopRouter } from './lifecycle.ts'
import { dialectOf, type ReadReplicasOptions, type ReplicatedDataSourceOptions, settingsOf } from './options.ts'
import { dataSourceOverrides } from './overrides.ts'
import { currentMethods, defineMethods } from './patching.ts'
import type { ReadOnlyTransactions } from './read-only-transaction.ts'
import { routingFor } from './route-data-source.ts'
import { WRAPPABLE } from './wrapped-methods.ts'

/**
 * Routes a data source that something else has made, initialized or not, and resolves with that same object.
 * If it rejects, the data source is as it was. Repositories that were injected earlier are routed, and a subclass's
 * methods still run, except `defaultReplicationModeForReads`: use `defaultRoute`.
 */
export async function replicate<Source extends DataSource>(
  dataSource: Source,
  options?: ReadReplicasOptions,
): Promise<Source & ReadOnlyTransactions> {
  checkDataSource(dataSource)
  const dialect = dialectOf(dataSource.options)
  const routing = routingFor(dataSource, dialect, settingsOf({ ...dataSource.options, readReplicas: options }))
  if (dataSource.isInitialized) {
    await startBesideDriver(dataSource, routing.context)
    // The application has gone on meanwhile, and may have routed the data source in another call, or destroyed it.
    if (isRouted(dataSource) || !dataSource.isInitialized) await stopRouter(routing.context)
    checkDataSource(dataSource)
  }

  const below = currentMethods<DataSource>(dataSource)
  const wrapped = WRAPPABLE.filter((name) => below[name] !== DataSource.prototype[name])
  const wrappers = Object.fromEntries(wrapped.map((name) => [name, below[name]]))
  defineMethods(dataSource, dataSourceOverrides(below))
  // The manager is changed in place, since repositories that have been handed out hold it.
  routeManager(dataSource.manager)
  routing.install()
  // Our overrides would not call the application's wrappers of these methods, so the wrappers go back on top.
  Object.assign(dataSource, wrappers)
  return dataSource as Source & ReadOnlyTransactions
}

function isRouted(dataSource: DataSource): boolean {
  return ROUTER_HANDLE in dataSource
}

function checkDataSource(given: unknown): void {
  if (!(given instanceof DataSource)) {
    if (!isRecord(given) || given['@instanceof'] !== Symbol.for('DataSource'))
      throw invalidOption("replicate's first argument", 'a TypeORM DataSource')
    throw unsupportedOrm(
      'This data source comes from another copy of typeorm than the one readsplit loads. Install only one version.',
    )
  }
  if (isRouted(given)) {
    throw new ReadsplitError(
      'READSPLIT_INVALID_OPTION',
      'This data source is already routed. Call replicate() once, and not on a ReplicatedDataSource. ' +
        'To change its replicas, use routerOf(dataSource).',
    )
  }
  if ((given.options as ReplicatedDataSourceOptions).readReplicas !== undefined)
    throw invalidOption('readReplicas', "replicate's second argument, and not among a plain data source's options")
}
