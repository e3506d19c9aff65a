import { isProxy } from 'node:util/types'
import { invalidOption } from '@readsplit/core/checks'
import {
  type EventfulPool,
  markAsOurs,
  type PoolPlan,
  type ServerPool,
  type UrlParts,
  withoutOwnWrapper,
} from '@readsplit/core/connections'

/** What `new PrismaPg()` or `new PrismaMariaDb()` returns. Each call of `connect` opens a pool of the driver. */
export interface Adapter {
  readonly provider: string
  readonly adapterName: string
  connect(): Promise<{ underlyingDriver?(): unknown; dispose(): Promise<void> }>
}

/** How an adapter came to be. With neither `copyOf` nor `url`, the application gave it to Prisma or to readsplit. */
export interface Origin {
  /** readsplit made it for a URL, from the settings of this adapter of the application's. */
  readonly copyOf?: AdapterPool
  /** The `adapter` option made it for this URL. */
  readonly url?: string | undefined
  /** Nothing needs the settings that the adapter hides, so they are not looked for. */
  readonly skipsHiddenSettings?: boolean
}

/** Core's pool for one server, where a driver adapter opens the driver's pools. */
export interface AdapterPool extends ServerPool {
  readonly adapter: Adapter
  readonly origin: Origin
  /** The driver's pool, if the adapter was given one in place of settings. */
  readonly externalPool: EventfulPool | undefined
  /** The application may use the driver's pool for other work too, so a replica's connections are never broken. */
  readonly isShared: boolean
  readonly acceptsCredentials: boolean
  /** What the application does to this adapter's connections that a copy of the adapter would not do. Each read asks. */
  whyCopiesDiffer(): string | undefined
  /** A copy of the adapter for another server. There is none if its settings are unknown, or tied to this server. */
  copyFor(url: string, plan: PoolPlan, ip: string | undefined): AdapterPool | undefined
  /** A URL that says only where a server is, so that a copy for it takes this adapter's account too. */
  urlOf(location: UrlParts): string
  withAccount(url: string, user: string, password: string | undefined): string
}

export function isAdapter(value: unknown): value is Adapter {
  return typeof value === 'object' && value !== null && 'adapterName' in value && 'connect' in value
}

/** The prototype of Prisma's own class, beneath any subclass. */
function prototypeOf(adapter: Adapter): Adapter {
  let prototype = Object.getPrototypeOf(adapter)
  // Under a test runner, the adapter's `Object.prototype` may not be ours.
  while (prototype !== null && Object.getPrototypeOf(Object.getPrototypeOf(prototype) ?? prototype) !== null) {
    prototype = Object.getPrototypeOf(prototype)
  }
  return prototype
}

/** Prisma's class is found through the adapter, so that readsplit imports none. A subclass may take other arguments. */
export function newAdapterLike(adapter: Adapter, config: unknown, options: unknown): Adapter {
  return Reflect.construct(prototypeOf(adapter).constructor, [config, options])
}

/** An adapter that the application has subclassed or wrapped may do anything to its connections. */
export function wrapperCheck(adapter: Adapter): () => string | undefined {
  const plain = isProxy(adapter) ? undefined : prototypeOf(adapter).connect
  return () =>
    withoutOwnWrapper(adapter.connect) === plain ? undefined : "the adapter's connect() is overridden or wrapped"
}

/** Hands each of the adapter's pools to `pool`. If `replacement` gives another adapter, that one opens the next pool. */
export function adoptPools(pool: AdapterPool, replacement?: () => Promise<Adapter | undefined>): void {
  const { adapter, externalPool } = pool
  const { connect } = adapter
  const adopting: Adapter['connect'] = async () => {
    const connected = await ((replacement && (await replacement()))?.connect() ?? connect.call(adapter))
    const opened = connected.underlyingDriver?.()
    if (opened !== undefined) pool.adopt(opened as EventfulPool)
    else if (pool.plan.prepareConnection ?? pool.plan.credentials)
      throw invalidOption('prepareConnection and credentials', 'used with an adapter that has underlyingDriver()')
    return connected
  }
  adapter.connect = markAsOurs(adopting, connect)
  if (externalPool !== undefined) pool.adopt(externalPool)
}
