import { isProxy } from 'node:util/types'
import {
  type EventfulPool,
  ownWrapper,
  type PoolPlan,
  type ProbeConnection,
  type ServerPool,
  withoutOwnWrapper,
} from '@readsplit/core/connections'

/** What `new PrismaPg()` or `new PrismaMariaDb()` returns. */
export interface AdapterFactory {
  readonly provider: string
  readonly adapterName: string
  connect(): Promise<{ underlyingDriver?(): unknown; dispose(): Promise<void> }>
}

/** The way to one server through a driver adapter. */
export interface Access {
  readonly factory: AdapterFactory
  readonly server: ServerPool
  /** Where the adapter hides its settings, the address of the URL that it was made for. */
  readonly address?: string | undefined
  /** The application made the pool, which may have other users. As a replica's, it is never broken from here. */
  readonly isShared: boolean
  /** Whether only the end of its pool turns away those who wait for a connection. */
  readonly keepsWaiters: boolean
  /** `shared` goes through the client's own pool, for when there is no other way. */
  openProbe(timeoutMs: number, shared: ProbeConnection): ProbeConnection
  /** What the application does to its own connections and cannot be done to these. */
  problem(): string | undefined
  /** The way to another server, with this one's other settings. None if they are unknown, or tied to this server. */
  at(url: string, plan: PoolPlan, ip: string | undefined): Access | undefined
}

/** The application's own adapter, from which those for URLs descend. */
export interface Ancestor {
  readonly pool: EventfulPool | undefined
  problem(): string | undefined
}

/** Where an adapter comes from. With none of these, it is the application's own. */
export interface Provenance {
  readonly ancestor?: Ancestor
  /** The `adapter` option made it for this. */
  readonly url?: string
  /** The `adapter` option is in use, so hidden settings are not looked for without need. */
  readonly isPublicOnly?: boolean
}

export type AdapterKind = (factory: AdapterFactory, plan: PoolPlan, provenance: Provenance) => Access

export function isAdapter(value: unknown): value is AdapterFactory {
  return typeof value === 'object' && value !== null && 'adapterName' in value && 'connect' in value
}

/** Prisma's own class, beneath any subclass. */
function prototypeOf(factory: AdapterFactory): AdapterFactory {
  let prototype = Object.getPrototypeOf(factory)
  // Under a test runner, the adapter's `Object.prototype` may not be ours.
  while (prototype !== null && Object.getPrototypeOf(Object.getPrototypeOf(prototype) ?? prototype) !== null) {
    prototype = Object.getPrototypeOf(prototype)
  }
  return prototype
}

/** Adapters are made with their own class, so that readsplit imports none. A subclass may take other arguments. */
export function siblingOf(factory: AdapterFactory, config: unknown, options: unknown): AdapterFactory {
  return Reflect.construct(prototypeOf(factory).constructor, [config, options])
}

/** Hands each pool that the adapter opens to `server`. With `inPlace`, another adapter may open it. */
export function watchPools(
  factory: AdapterFactory,
  server: ServerPool,
  inPlace?: () => AdapterFactory | undefined,
): void {
  const { connect } = factory
  const watching: AdapterFactory['connect'] = async () => {
    const adapter = await (inPlace?.()?.connect() ?? connect.call(factory))
    const pool = adapter.underlyingDriver?.()
    if (pool !== undefined) server.adopt(pool as EventfulPool)
    return adapter
  }
  factory.connect = ownWrapper(watching, connect)
}

/** An adapter that the application has subclassed or wrapped may do anything to its connections. */
export function wrapperCheck(factory: AdapterFactory): () => string | undefined {
  const plain = isProxy(factory) ? undefined : prototypeOf(factory).connect
  return () =>
    withoutOwnWrapper(factory.connect) === plain ? undefined : "the adapter's connect() is overridden or wrapped"
}
