import { invalidOption, ipOf } from '@readsplit/core/checks'
import { listenersOfApplication, type PoolPlan } from '@readsplit/core/connections'
import {
  addressOf,
  checkMysqlUrl,
  configOfUrl,
  type MariaDbConfig,
  type MariaDbPool,
  MariaDbServerPool,
  replicaConfig,
} from '@readsplit/mysql-driver'
import {
  type Access,
  type AdapterFactory,
  type AdapterKind,
  type Provenance,
  siblingOf,
  watchPools,
  wrapperCheck,
} from './adapter.ts'
import { type AdapterSettings, mariaDbAdapterSettings } from './settings.ts'

type Settings = Partial<AdapterSettings<MariaDbConfig, MariaDbPool>>

const LATE_LISTENER =
  "the pool has a 'connection' listener, which the driver runs too late for a new connection's first read"

export const mariaDbAccess: AdapterKind = (factory, plan, provenance) =>
  access(factory, plan, provenance, provenance.isPublicOnly && !plan.credentials ? {} : mariaDbAdapterSettings(factory))

function access(factory: AdapterFactory, plan: PoolPlan, { ancestor, url }: Provenance, settings: Settings): Access {
  const { config, options, externalPool: pool } = settings
  const openPool = async (own: MariaDbConfig): Promise<MariaDbPool> =>
    (await siblingOf(factory, own, undefined).connect()).underlyingDriver?.() as MariaDbPool
  const server = new MariaDbServerPool(plan, {
    config: () => config,
    openPool,
    original: ancestor?.pool && (() => ancestor.pool),
  })
  const wrapped = wrapperCheck(factory)
  const problem = (): string | undefined =>
    listenersOfApplication(pool, 'connection').length > 0 ? LATE_LISTENER : wrapped()
  // The driver cannot be told of new credentials once its pool has been made.
  const canSignIn = config !== undefined && pool === undefined && (!config.stream || ipOf(config)) && !wrapped()
  if (plan.credentials && !canSignIn)
    throw invalidOption(
      'credentials',
      'used with a plain PrismaMariaDb that is given a URL or settings, and no pool or stream',
    )
  watchPools(factory, server, () =>
    server.plan.credentials && canSignIn ? siblingOf(factory, server.withCredentials(config), options) : undefined,
  )
  return {
    factory,
    server,
    address: url && addressOf(configOfUrl(checkMysqlUrl('The URL', url))),
    isShared: url === undefined && (config === undefined || pool !== undefined),
    keepsWaiters: pool === undefined,
    problem: () => ancestor?.problem() ?? server.problem,
    openProbe: (timeoutMs, shared) => server.openProbe(timeoutMs, shared),
    at(text, wanted, ip) {
      if (config === undefined || config.stream) return undefined
      const merged = replicaConfig(config, configOfUrl(checkMysqlUrl('The URL', text)), ip)
      // The adapter qualifies table names with this one, which has to follow the URL.
      const moved = options && 'database' in options && merged.database !== config.database
      const own = { config: merged, options: moved ? { ...options, database: merged.database } : options }
      return access(siblingOf(factory, merged, own.options), wanted, { ancestor: ancestor ?? { pool, problem } }, own)
    },
  }
}
