import type { Endpoint, Given, Integration } from '@readsplit/core'
import { checkKeys, checkPresent, invalidOption, invalidReplica, isRecord, withIp } from '@readsplit/core/checks'
import type { PoolPlan, ProbeConnection, Query } from '@readsplit/core/connections'
import { processWide } from '@readsplit/core/scope'
import { checkMysqlUrl } from '@readsplit/mysql-driver'
import { checkPostgresUrl } from '@readsplit/postgres-driver'
import type { Dialect } from 'readsplit'
import { type Access, type AdapterFactory, type AdapterKind, isAdapter, type Provenance } from './adapters/adapter.ts'
import { mariaDbAccess } from './adapters/mariadb.ts'
import { pgAccess } from './adapters/pg.ts'
import { bareUrl, withAccount } from './adapters/successor-url.ts'
import { driverError, fromExtension } from './driver-error.ts'
import {
  adapterOf,
  type Client,
  checkInternals,
  clientOn,
  dialectOf,
  directSender,
  disconnect,
  type Engine,
  engineOf,
  extendedSender,
  isClient,
  isExtended,
  rawParams,
  rootOf,
  type Send,
} from './internals.ts'

/** What the router runs a Prisma operation on. */
export interface Target {
  readonly client: Client
  readonly access: Access | undefined
  /** What it was made from, if that was a URL. */
  readonly from: { readonly url: string; readonly ip: string | undefined } | undefined
  readonly engine: Engine
  readonly send: Send
  /** For readsplit's own statements, which no extension should see. */
  readonly sendDirect: Send
}

/** The `adapter` option. */
export type AdapterMaker = (url: string, server: { readonly servername?: string }) => unknown

const KINDS: Record<string, AdapterKind> = {
  '@prisma/adapter-pg': pgAccess,
  '@prisma/adapter-mariadb': mariaDbAccess,
}

const USE_ADAPTER = 'Say how a URL is reached, with readReplicas({ adapter: (url) => … })'

// Kept by adapter and by client, so that extending one client over and over, as hot reload does, opens no new pools.
const accesses = processWide('prisma.accesses.3', () => new WeakMap<AdapterFactory, Access | undefined>())
const publicAccesses = processWide('prisma.public-accesses.2', () => new WeakMap<AdapterFactory, Access | undefined>())
const madeFromUrls = processWide('prisma.clients.3', () => new WeakMap<Client, Map<string, Client>>())

function accessOf(client: Client, plan: PoolPlan, provenance: Provenance): Access | undefined {
  const factory: AdapterFactory | undefined = adapterOf(client)
  const known = provenance.isPublicOnly && !accesses.has(factory as AdapterFactory) ? publicAccesses : accesses
  if (factory !== undefined && !known.has(factory)) {
    // The application may use its own adapter for writes too.
    const own = provenance.url === undefined ? { ...plan, readOnlySessions: false } : plan
    known.set(factory, KINDS[factory.adapterName]?.(factory, own, provenance))
    // A pool that the adapter has opened already cannot be reached. The client opens another when it is next used.
    if (plan.prepareConnection && !known.get(factory)?.isShared) disconnect(client).catch(() => {})
  }
  const access = factory && known.get(factory)
  if (access === undefined && (plan.prepareConnection ?? plan.credentials))
    throw invalidOption('prepareConnection and credentials', 'used with @prisma/adapter-pg or @prisma/adapter-mariadb')
  if (access === undefined) return undefined
  const { server } = access
  if (server.plan.prepareConnection !== plan.prepareConnection)
    throw invalidOption(
      'prepareConnection',
      'the same function each time that one Prisma client is extended, since they share its connections',
    )
  server.plan = {
    ...server.plan,
    credentials: plan.credentials ?? server.plan.credentials,
    callbackFailed: plan.callbackFailed,
  }
  return access
}

/** Turns the clients, adapters and URLs that users give into endpoints. */
export class Endpoints implements Integration<Target> {
  readonly dialect: Dialect
  readonly #root: Client
  readonly #makeAdapter: AdapterMaker | undefined

  constructor(client: Client, dialect: Dialect, makeAdapter: AdapterMaker | undefined) {
    this.#makeAdapter = makeAdapter
    this.#root = rootOf(client)
    this.dialect = dialect
  }

  primary(plan: PoolPlan): Endpoint<Target> {
    return this.#endpointFor(this.#root, plan)
  }

  endpoint(given: Given, plan: PoolPlan, primary: Endpoint<Target>): Endpoint<Target> {
    const { label, value } = unwrap(given)
    if (typeof value === 'string') return this.#endpointAt(label, value.trim(), plan, primary.client, given.ip)
    if (isAdapter(value) && value.provider === this.dialect) return this.#endpointFor(clientOn(this.#root, value), plan)
    if (!isClient(value))
      throw invalidReplica(
        label,
        `must be a URL, a Prisma client, a ${this.dialect} adapter, or { client, name, weight }.`,
      )
    checkInternals(value)
    if (dialectOf(value) !== this.dialect)
      throw invalidReplica(label, "is a client for another kind of database than the primary's.")
    return this.#endpointFor(value, plan, undefined, primary.client.client)
  }

  /** A client or adapter that cannot be made again serves in both roles. */
  inOtherRole(endpoint: Endpoint<Target>, plan: PoolPlan, primary: Endpoint<Target>): Endpoint<Target> {
    const { from, access } = endpoint.client
    const [place, account] = [access?.server.parts(), primary.client.access?.server.parts()]
    try {
      const url =
        this.#makeAdapter === undefined
          ? place && bareUrl(this.dialect, place)
          : from && withAccount(this.dialect, from.url, account)
      return url ? this.#endpointAt('The new primary', url, plan, primary.client, from?.ip) : endpoint
    } catch {
      return endpoint
    }
  }

  driverError(error: unknown): unknown {
    return driverError(error, this.dialect)
  }

  #endpointAt(label: string, url: string, plan: PoolPlan, primary: Target, ip?: string): Endpoint<Target> {
    if (this.dialect === 'postgres') checkPostgresUrl(label, url)
    else checkMysqlUrl(label, url)
    if (this.#makeAdapter !== undefined) {
      // An adapter that heeds nothing but the URL must still reach this very server.
      const direct = ip === undefined ? url : withIp(url, ip)
      const factory = this.#makeAdapter(direct, ip === undefined ? {} : { servername: new URL(url).hostname })
      if (!isAdapter(factory) || factory.provider !== this.dialect || factory === adapterOf(this.#root))
        throw invalidOption(`What adapter returns for ${label}`, `a new ${this.dialect} driver adapter`)
      const client = clientOn(this.#root, factory)
      accessOf(client, plan, { url: direct, isPublicOnly: true })
      return this.#endpointFor(client, plan, { url, ip })
    }
    const made = madeFromUrls.get(rootOf(primary.client)) ?? new Map<string, Client>()
    madeFromUrls.set(rootOf(primary.client), made)
    const key = `${plan.role} ${plan.readOnlySessions} ${ip ?? ''} ${url}`
    if (!made.has(key)) {
      const access = primary.access?.at(url, plan, ip)
      if (access === undefined) {
        const adapter = adapterOf(primary.client)?.adapterName ?? 'a client with no driver adapter'
        throw invalidReplica(
          label,
          `is a URL, but the primary's other settings (schema, TLS, pool) cannot be carried over from ${adapter} as ` +
            `it is set up here. ${USE_ADAPTER}. Pass an adapter or a client instead, if you prefer.`,
        )
      }
      accesses.set(access.factory, access)
      made.set(key, clientOn(this.#root, access.factory))
    }
    const endpoint = this.#endpointFor(made.get(key), plan, { url, ip })
    const close = (): Promise<void> => {
      // Replicas that come and go would otherwise pile up here.
      if (made.get(key) === endpoint.client.client) made.delete(key)
      return endpoint.close()
    }
    return { ...endpoint, close }
  }

  #endpointFor(client: Client, plan: PoolPlan, from?: Target['from'], primary: Client = this.#root): Endpoint<Target> {
    const root = this.#root
    const access = accessOf(client, plan, { isPublicOnly: this.#makeAdapter !== undefined })
    const sendDirect = directSender(root, client)
    const through = extendedSender(root, client)
    const send: Send = isExtended(client) ? (origin, params) => through(origin, params).catch(fromExtension) : through
    const query: Query = (sql) =>
      (sendDirect(root, rawParams(sql)) as ReturnType<Query>).catch((error) =>
        Promise.reject(this.driverError(error) ?? error),
      )
    // With an adapter that we cannot make more of, probes have to share its pool.
    const sharedPool: ProbeConnection = { query, close: () => {} }
    // In development a "replica" may be the primary's own client, whose writes must not be cut off.
    const hasOwnPool = rootOf(client) !== root && rootOf(client) !== rootOf(primary)
    const mayBreak = hasOwnPool && access?.isShared === false
    const pool = access?.server.endpoint(undefined)
    return {
      ...pool,
      client: { client, access, from, engine: engineOf(client), send, sendDirect },
      address: access?.address ?? pool?.address,
      query,
      unprepared() {
        const problem = access?.problem()
        return problem && `${problem}. ${USE_ADAPTER}`
      },
      openProbe: (timeoutMs) => access?.openProbe(timeoutMs, sharedPool) ?? sharedPool,
      retire(urgency) {
        pool?.retire?.(urgency === 'now' && plan.role === 'replica' && !mayBreak ? 'when-idle' : urgency)
        // The client connects again when it is next used.
        if (urgency === 'with-waiters' && access?.keepsWaiters) disconnect(client).catch(() => {})
      },
      abort: () => mayBreak && pool?.abort(),
      close: async () => (hasOwnPool ? client.$disconnect() : undefined),
    }
  }
}

const HOLDERS = ['client', 'adapter', 'url']

function unwrap(given: Given): Given {
  const { label, value } = given
  if (!isRecord(value) || isClient(value) || isAdapter(value)) return given
  checkKeys(label, value, [...HOLDERS, 'name', 'weight'])
  const holder = HOLDERS.find((key) => key in value) ?? 'client'
  return checkPresent({ label: `${label}.${holder}`, value: value[holder] })
}
