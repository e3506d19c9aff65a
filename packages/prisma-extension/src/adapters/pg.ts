import { type PoolPlan, type ProbeConnection, type UrlParts, withoutOwnWrapper } from '@readsplit/core/connections'
import { checkPostgresUrl, type PgPool, PgServerPool, replicaConfig, writeUrl } from '@readsplit/postgres-driver'
import * as adapters from './adapter-pool.ts'
import { pgAdapterSettings, whyPgAdapterIsUnsupported } from './settings.ts'

export class PgAdapterPool extends PgServerPool implements adapters.AdapterPool {
  readonly adapter: adapters.Adapter
  readonly origin: adapters.Origin
  readonly externalPool: PgPool | undefined
  readonly isShared: boolean
  readonly acceptsCredentials = true
  readonly whyCopiesDiffer: () => string | undefined
  #sample: Promise<PgPool | undefined> | undefined

  constructor(adapter: adapters.Adapter, plan: PoolPlan, origin: adapters.Origin) {
    const { config, externalPool } = pgAdapterSettings(adapter)
    const { copyOf, url } = origin
    const own = url === undefined ? config : { connectionString: url }
    super(plan, { config: () => own, original: copyOf?.externalPool && (() => copyOf.externalPool) })
    this.adapter = adapter
    this.origin = origin
    this.externalPool = externalPool
    this.isShared = externalPool !== undefined && url === undefined
    this.wrapsConnectErrors = plan.role === 'replica' && (copyOf ?? url) !== undefined
    const unsupported = whyPgAdapterIsUnsupported(adapter)
    this.whyCopiesDiffer = unsupported === undefined ? adapters.wrapperCheck(adapter) : () => unsupported
    adapters.adoptPools(this)
  }

  override openProbe(_timeoutMs?: number, shared?: ProbeConnection): ProbeConnection {
    this.#sample ??= samplePool(this.adapter)
    this.#sample.catch(() => (this.#sample = undefined))
    const opened = this.#sample.then((pool) => (pool ? this.probeLike(pool) : (shared as ProbeConnection)))
    return {
      query: async (sql) => (await opened).query(sql),
      close: () => void opened.then((probe) => probe.close()).catch(() => {}),
    }
  }

  copyFor(url: string, plan: PoolPlan, ip: string | undefined): PgAdapterPool | undefined {
    const { config, options } = pgAdapterSettings(this.adapter)
    if (config === undefined || config.stream) return undefined
    const copy = adapters.newAdapterLike(this.adapter, replicaConfig(config, url, ip), options)
    return new PgAdapterPool(copy, plan, { copyOf: this.origin.copyOf ?? this })
  }

  urlOf({ host = 'localhost', port, database }: UrlParts): string {
    return writeUrl({ host, port, database, query: new URLSearchParams() })
  }

  withAccount(url: string, user: string, password: string | undefined): string {
    return writeUrl({ ...checkPostgresUrl('The URL', url), user, password })
  }
}

/** Probes connect as this pool would. Two are asked for, since only a pool that the adapter made anew may be ended. */
async function samplePool(adapter: adapters.Adapter): Promise<PgPool | undefined> {
  const connect = withoutOwnWrapper(adapter.connect)
  const connected = [await connect.call(adapter), await connect.call(adapter)]
  const [pool, second] = connected.map((each) => each.underlyingDriver?.() as PgPool | undefined)
  if (pool !== second) for (const each of connected) each.dispose().catch(() => {})
  return pool?.Client === undefined ? undefined : pool
}
