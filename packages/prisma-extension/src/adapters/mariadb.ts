import { ipOf } from '@readsplit/core/checks'
import { listenersOfApplication, type PoolPlan, type UrlParts } from '@readsplit/core/connections'
import { checkMysqlUrl, configOfUrl, type MariaDbPool, MariaDbServerPool, replicaConfig } from '@readsplit/mysql-driver'
import * as adapters from './adapter-pool.ts'
import { type MariaDbAdapterSettings, mariaDbAdapterSettings } from './settings.ts'

const LATE_LISTENER =
  "the pool has a 'connection' listener, which the driver runs too late for a new connection's first read"

export class MariaDbAdapterPool extends MariaDbServerPool implements adapters.AdapterPool {
  readonly adapter: adapters.Adapter
  readonly origin: adapters.Origin
  readonly externalPool: MariaDbPool | undefined
  readonly isShared: boolean
  readonly acceptsCredentials: boolean
  readonly whyCopiesDiffer: () => string | undefined
  readonly #settings: MariaDbAdapterSettings

  constructor(adapter: adapters.Adapter, plan: PoolPlan, origin: adapters.Origin, known?: MariaDbAdapterSettings) {
    const settings = known ?? (origin.skipsHiddenSettings ? {} : mariaDbAdapterSettings(adapter))
    const { config, options, externalPool } = settings
    const { copyOf, url } = origin
    super(plan, {
      config: () => config,
      original: copyOf?.externalPool && (() => copyOf.externalPool),
      openPool: async (own) =>
        (await adapters.newAdapterLike(adapter, own, undefined).connect()).underlyingDriver?.() as MariaDbPool,
    })
    this.adapter = adapter
    this.origin = origin
    this.externalPool = externalPool
    this.isShared = url === undefined && (config === undefined || externalPool !== undefined)
    this.#settings = settings
    const whyWrapped = adapters.wrapperCheck(adapter)
    this.whyCopiesDiffer = () =>
      listenersOfApplication(externalPool, 'connection').length > 0 ? LATE_LISTENER : whyWrapped()
    // The driver cannot be told of credentials once its pool exists, so another adapter has to open the pool.
    const canOpenPool = config !== undefined && !externalPool && (!config.stream || ipOf(config) !== undefined)
    this.acceptsCredentials = canOpenPool && whyWrapped() === undefined
    adapters.adoptPools(this, async () => {
      if (config === undefined || this.plan.credentials === undefined) return undefined
      return adapters.newAdapterLike(adapter, await this.withCredentials(config), options)
    })
  }

  override parts(): ReturnType<MariaDbServerPool['parts']> {
    const url = this.origin.url === undefined ? undefined : checkMysqlUrl('The URL', this.origin.url)
    // Until a connection shows the settings that the adapter hides, the URL that it was made for stands in for them.
    const config = url && configOfUrl(url)
    return super.parts() ?? (config && ({ ...config, host: config.socketPath ?? config.host } as UrlParts))
  }

  copyFor(url: string, plan: PoolPlan, ip: string | undefined): MariaDbAdapterPool | undefined {
    const { config, options } = this.#settings
    if (config === undefined || config.stream) return undefined
    const merged = replicaConfig(config, configOfUrl(checkMysqlUrl('The URL', url)), ip)
    // The adapter qualifies table names with its `database` option, so that has to follow the URL.
    const hasMoved = options && 'database' in options && merged.database !== config.database
    const own = { config: merged, options: hasMoved ? { ...options, database: merged.database } : options }
    const copy = adapters.newAdapterLike(this.adapter, merged, own.options)
    return new MariaDbAdapterPool(copy, plan, { copyOf: this.origin.copyOf ?? this }, own)
  }

  urlOf({ host = 'localhost', port = 3306, database = '' }: UrlParts): string {
    const path = encodeURIComponent(database)
    if (host.startsWith('/')) return `mysql://localhost/${path}?socketPath=${encodeURIComponent(host)}`
    return `mysql://${host.includes(':') ? `[${host}]` : host}:${port}/${path}`
  }

  withAccount(url: string, user: string, password = ''): string {
    const account = { username: encodeURIComponent(user), password: encodeURIComponent(password) }
    return Object.assign(checkMysqlUrl('The URL', url), account).href
  }
}
