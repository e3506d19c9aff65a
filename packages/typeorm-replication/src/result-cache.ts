import { type Router, statementOf } from '@readsplit/core'
import { isRecord } from '@readsplit/core/checks'
import { currentScope, DEFAULT_DATABASE, inScope, withScope } from '@readsplit/core/scope'
import type { DataSource, QueryRunner } from 'typeorm'
import type { Pool } from './pools/adapter.ts'
import { runnersOf } from './runners/factory.ts'
import { ON_PRIMARY, type PlannedRunner, ROUTED } from './runners/plan.ts'

type Cache = NonNullable<DataSource['queryResultCache']>
type Entry = Parameters<Cache['getFromCache']>[0]
type Runner = (QueryRunner & Partial<PlannedRunner>) | undefined

/** TypeORM's cache key is the SQL, then this, then the parameters. */
const KEY_SEPARATOR = ' -- PARAMETERS: '

const routed = new WeakSet<Cache>()

function isInNamedDatabase(): boolean {
  return (currentScope().database ?? DEFAULT_DATABASE) !== DEFAULT_DATABASE
}

/** The same query has another answer in another database. */
function keyForDatabase(key: string): string {
  return isInNamedDatabase() ? `${currentScope().database}:${key}` : key
}

function entryForDatabase(entry: Entry): Entry {
  const { identifier, query } = entry
  return { ...entry, identifier: identifier && keyForDatabase(identifier), query: query && keyForDatabase(query) }
}

function holdsReplica(runner: Runner): boolean {
  const kind = runner?.plan?.kind
  return (kind === 'read' || kind === 'read-only') && runner?.getReplicationMode() === 'slave'
}

/** Makes a data source's result cache keep the routing rules. */
export function routeResultCache(dataSource: DataSource, router: Router<Pool>): void {
  const cache = dataSource.queryResultCache
  if (cache === undefined || routed.has(cache)) return
  routed.add(cache)
  const settings: unknown = dataSource.options.cache
  const isTable = !isRecord(settings) || (!settings.provider && (settings.type ?? 'database') === 'database')
  const get = cache.getFromCache.bind(cache)
  const store = cache.storeInCache.bind(cache)
  const remove = cache.remove.bind(cache)
  const isExpired = cache.isExpired.bind(cache)
  const clear = cache.clear.bind(cache)
  const synchronize = cache.synchronize.bind(cache)
  const outdated = new WeakSet<Entry>()

  // A read-only deployment has to work without its primary.
  const hasPrimary = router.settings.readOnly === undefined
  const mayStore = (runner: Runner): boolean =>
    hasPrimary && !(isTable && (router.isReadOnly || runner?.plan?.kind === 'read-only'))

  // The cache's table is on the main primary. A query's runner may be somewhere else, and then a second one is used.
  const onCacheTable = async <T>(
    runner: Runner,
    work: (runner: Runner) => Promise<T>,
    plan = ON_PRIMARY,
  ): Promise<T> => {
    const isInMainDatabase = router.settings.databases.length === 0 || runner?.heldDatabase === DEFAULT_DATABASE
    if (!isTable || (isInMainDatabase && !(hasPrimary && holdsReplica(runner)))) return work(runner)
    await runner?.releaseReader?.()
    return withScope({ database: DEFAULT_DATABASE }, async () => {
      const own = runnersOf(dataSource).create('master', plan)
      try {
        return await work(own)
      } finally {
        await own.release()
      }
    })
  }

  // The entry is still looked up, and then called expired, so that TypeORM updates it rather than adding a second.
  cache.getFromCache = async (entry, runner: Runner) => {
    const [sql] = entry.query?.split(KEY_SEPARATOR, 1) ?? []
    const statement = sql === undefined ? statementOf('read') : router.classify(sql)
    const key = entryForDatabase(entry)
    const lookUp = (): Promise<Entry | undefined> => onCacheTable(runner, (own) => get(key, own), ROUTED)
    // A replica's copy of the table may still have an entry that was removed, or lack one that would be added twice.
    const saved = await (isTable && hasPrimary ? withScope({ route: 'primary' }, lookUp) : lookUp())
    if (saved && !isExpired(saved) && !router.mustBeFresh({ statement, prefer: runner?.prefer })) return saved
    // What a lagging replica answered would be served for the whole life of the entry.
    if (runner?.plan?.kind === 'routed' && mayStore(runner)) runner.fillsCache = true
    if (!saved) return saved
    const copy = { ...saved }
    outdated.add(copy)
    return copy
  }
  cache.isExpired = (saved) => outdated.has(saved) || isExpired(saved)
  cache.storeInCache = async (entry, saved, runner: Runner) => {
    const isFresh = runner?.plan === undefined || runner.fillsCache || runner.getReplicationMode() === 'master'
    if (!isFresh || !mayStore(runner)) return
    const key = entryForDatabase(entry)
    // TypeORM writes with a second runner, which could wait for ever for the connection that this one has.
    if (isTable) await runner?.releaseReader?.()
    await inScope({ pinning: false }, () => onCacheTable(runner, (own) => store(key, saved, own)))
  }
  cache.remove = (identifiers, runner) => {
    const keys = identifiers.map(keyForDatabase)
    return onCacheTable(runner, (own) => remove(keys, own))
  }
  cache.clear = (runner) => onCacheTable(runner, clear)
  cache.synchronize = async (runner) => (isTable && isInNamedDatabase() ? undefined : synchronize(runner))
}
