import { type ProbeConnection, withoutOwnWrapper } from '@readsplit/core/connections'
import { type PgConfig, type PgPool, PgServerPool, replicaConfig } from '@readsplit/postgres-driver'
import { type AdapterFactory, type AdapterKind, siblingOf, watchPools, wrapperCheck } from './adapter.ts'
import { pgAdapterSettings } from './settings.ts'

export const pgAccess: AdapterKind = (factory, plan, { ancestor, url }) => {
  const { config, options, externalPool } = pgAdapterSettings<PgConfig, PgPool>(factory)
  const own = url === undefined ? config : { connectionString: url }
  const original = ancestor?.pool && (() => ancestor.pool)
  const server = new PgServerPool(plan, { config: () => own, original })
  server.wrapsConnectErrors = plan.role === 'replica' && (ancestor ?? url) !== undefined
  const descendants = ancestor ?? { pool: externalPool, problem: wrapperCheck(factory) }
  watchPools(factory, server)
  if (externalPool !== undefined) server.adopt(externalPool)
  let sample: Promise<PgPool | undefined> | undefined
  return {
    factory,
    server,
    isShared: externalPool !== undefined && url === undefined,
    keepsWaiters: false,
    problem: () => ancestor?.problem() ?? server.problem,
    openProbe(_timeoutMs, shared) {
      sample ??= samplePool(factory)
      sample.catch(() => (sample = undefined))
      const opened = sample.then((pool): ProbeConnection => (pool === undefined ? shared : server.probeLike(pool)))
      return {
        query: async (sql) => (await opened).query(sql),
        close: () => void opened.then((probe) => probe.close()).catch(() => {}),
      }
    },
    at(text, wanted, ip) {
      if (config === undefined || config.stream) return undefined
      return pgAccess(siblingOf(factory, replicaConfig(config, text, ip), options), wanted, { ancestor: descendants })
    },
  }
}

/** A pool as the adapter opens them. One that was made only to be looked at is ended again. */
async function samplePool(factory: AdapterFactory): Promise<PgPool | undefined> {
  const connect = withoutOwnWrapper(factory.connect)
  const adapters = [await connect.call(factory), await connect.call(factory)]
  const [pool, second] = adapters.map((adapter) => adapter.underlyingDriver?.() as PgPool | undefined)
  if (pool !== second) for (const adapter of adapters) adapter.dispose().catch(() => {})
  return pool?.Client === undefined ? undefined : pool
}
