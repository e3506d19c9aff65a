import type { Endpoint, Given, Integration } from '@readsplit/core'
import { checkKeys, checkPresent, invalidOption, invalidReplica, isRecord, withIp } from '@readsplit/core/checks'
import type { PoolPlan, ProbeConnection, Query } from '@readsplit/core/connections'
import { processWide } from '@readsplit/core/scope'
import { checkMysqlUrl } from '@readsplit/mysql-driver'
import { checkPostgresUrl } from '@readsplit/postgres-driver'
import type { Dialect } from 'readsplit'
import { type Adapter, type AdapterPool, isAdapter, type Origin } from './adapters/adapter-pool.ts'
import { MariaDbAdapterPool } from './adapters/mariadb.ts'
import { PgAdapterPool } from './adapters/pg.ts'
import { driverError, fromExtension } from './driver-error.ts'
import type { Client } from './internals.ts'
import * as internals from './internals.ts'

/** The Prisma client of one server. The router chooses one of these for each operation. */
export interface ServerClient {
  readonly client: Client
  readonly engine: internals.Engine
  /** There is none for an adapter that readsplit does not know. */
  readonly pool: AdapterPool | undefined
  readonly madeFrom: { readonly url: string; readonly ip: string | undefined } | undefined
  readonly send: internals.Send
}

/** The `adapter` option. */
type AdapterMaker = (url: string, server: { readonly servername?: string }) => unknown

const POOL_CLASSES: Record<string, new (adapter: Adapter, plan: PoolPlan, origin: Origin) => AdapterPool> = {
  '@prisma/adapter-pg': PgAdapterPool,
  '@prisma/adapter-mariadb': MariaDbAdapterPool,
}

const USE_ADAPTER = 'Say how a URL is reached, with readReplicas({ adapter: (url) => … })'
const SAME_FUNCTION = 'the same function each time that one Prisma client is extended, since they share its connections'
const PLAIN_ADAPTER = 'used with a plain PrismaMariaDb that is given a URL or settings, and no pool or stream'

// Hot reload extends one client over and over. These keep it from opening new pools each time.
const poolsByAdapter = processWide('prisma.adapter-pools', () => new WeakMap<Adapter, AdapterPool>())
const clientsByUrl = processWide('prisma.url-clients', () => new WeakMap<Client, Map<string, Client>>())

/** Turns the clients, adapters and URLs that users give into endpoints. */
export class Endpoints implements Integration<ServerClient> {
  readonly dialect: Dialect
  readonly #root: Client
  readonly #makeAdapter: AdapterMaker | undefined

  constructor(root: Client, dialect: Dialect, makeAdapter: AdapterMaker | undefined) {
    this.#makeAdapter = makeAdapter
    this.#root = root
    this.dialect = dialect
  }

  primary(plan: PoolPlan): Endpoint<ServerClient> {
    return this.#forClient(this.#root, plan)
  }

  endpoint(given: Given, plan: PoolPlan, { client: primary }: Endpoint<ServerClient>): Endpoint<ServerClient> {
    const { label, value } = unwrap(given)
    const { dialect } = this
    if (typeof value === 'string') return this.#forUrl(label, value.trim(), plan, primary, given.ip)
    if (isAdapter(value) && value.provider === dialect)
      return this.#forClient(internals.newClient(this.#root, value), plan)
    if (!internals.isClient(value))
      throw invalidReplica(label, `must be a URL, a Prisma client, a ${dialect} adapter, or { client, name, weight }.`)
    internals.checkInternals(value)
    if (internals.partsOf(value).dialect !== dialect)
      throw invalidReplica(label, "is a client for another kind of database than the primary's.")
    return this.#forClient(value, plan, undefined, primary.client)
  }

  /** A client or adapter that cannot be made again serves in both roles. */
  inOtherRole(
    endpoint: Endpoint<ServerClient>,
    plan: PoolPlan,
    primary: Endpoint<ServerClient>,
  ): Endpoint<ServerClient> {
    try {
      const url = this.#urlWithAccountOf(primary.client.pool, endpoint.client)
      return url ? this.#forUrl('The new primary', url, plan, primary.client, endpoint.client.madeFrom?.ip) : endpoint
    } catch {
      return endpoint
    }
  }

  driverError(error: unknown): unknown {
    return driverError(error, this.dialect)
  }

  #urlWithAccountOf(primary: AdapterPool | undefined, { pool, madeFrom }: ServerClient): string | undefined {
    const location = pool?.parts()
    if (this.#makeAdapter === undefined) return location && primary?.urlOf(location)
    // The `adapter` option inherits nothing, so it needs the whole URL again.
    const { user, password } = primary?.parts() ?? {}
    return madeFrom && user !== undefined ? primary?.withAccount(madeFrom.url, user, password) : madeFrom?.url
  }

  #forUrl(label: string, url: string, plan: PoolPlan, primary: ServerClient, ip?: string): Endpoint<ServerClient> {
    if (this.dialect === 'postgres') checkPostgresUrl(label, url)
    else checkMysqlUrl(label, url)
    if (this.#makeAdapter !== undefined) {
      // The adapter of a discovered server must reach that very address, even if it ignores `servername`.
      const direct = ip === undefined ? url : withIp(url, ip)
      const adapter = this.#makeAdapter(direct, ip === undefined ? {} : { servername: new URL(url).hostname })
      if (!isAdapter(adapter) || adapter.provider !== this.dialect || adapter === internals.partsOf(this.#root).adapter)
        throw invalidOption(`What adapter returns for ${label}`, `a new ${this.dialect} driver adapter`)
      const client = internals.newClient(this.#root, adapter)
      this.#poolOf(client, plan, direct)
      return this.#forClient(client, plan, { url, ip })
    }
    const clients = clientsByUrl.get(internals.rootOf(primary.client)) ?? new Map<string, Client>()
    clientsByUrl.set(internals.rootOf(primary.client), clients)
    const key = `${plan.role} ${plan.readOnlySessions} ${ip ?? ''} ${url}`
    if (!clients.has(key)) {
      const pool = primary.pool?.copyFor(url, plan, ip)
      if (pool === undefined) throw cannotCopySettings(label, primary.client)
      poolsByAdapter.set(pool.adapter, pool)
      clients.set(key, internals.newClient(this.#root, pool.adapter))
    }
    const endpoint = this.#forClient(clients.get(key), plan, { url, ip })
    const close = (): Promise<void> => {
      // Replicas that come and go would otherwise pile up here.
      if (clients.get(key) === endpoint.client.client) clients.delete(key)
      return endpoint.close()
    }
    return { ...endpoint, close }
  }

  #forClient(
    client: Client,
    plan: PoolPlan,
    madeFrom?: ServerClient['madeFrom'],
    primary: Client = this.#root,
  ): Endpoint<ServerClient> {
    const root = this.#root
    const pool = this.#poolOf(client, plan)
    const query: Query = (sql) =>
      internals.sendOwnSql(root, client, sql).catch((error) => Promise.reject(this.driverError(error) ?? error))
    // If readsplit cannot open a connection as this adapter does, probes have to share the adapter's pool.
    const sharedProbe: ProbeConnection = { query, close: () => {} }
    // In development a "replica" may be the primary's own client, whose writes must not be cut off.
    const hasOwnPool = internals.rootOf(client) !== root && internals.rootOf(client) !== internals.rootOf(primary)
    const mayBreak = hasOwnPool && pool?.isShared === false
    const send = internals.senderThrough(root, client, fromExtension)
    const inner = pool?.endpoint(undefined)
    return {
      ...inner,
      client: { client, engine: internals.partsOf(client).engine, pool, madeFrom, send },
      address: inner?.address,
      query,
      unprepared() {
        const problem = pool?.origin.copyOf?.whyCopiesDiffer() ?? pool?.problem
        return problem && `${problem}. ${USE_ADAPTER}`
      },
      openProbe: (timeoutMs) => pool?.openProbe(timeoutMs, sharedProbe) ?? sharedProbe,
      retire(urgency) {
        pool?.retire(urgency === 'now' && plan.role === 'replica' && !mayBreak ? 'when-idle' : urgency)
        // A mariadb pool turns its waiters away only when it ends. The client opens another when it is next used.
        const mustEnd = urgency === 'with-waiters' && pool?.adapter.provider === 'mysql' && !pool.externalPool
        if (mustEnd) internals.endPool(client)
      },
      abort: () => mayBreak && inner?.abort(),
      close: async () => (hasOwnPool ? client.$disconnect() : undefined),
    }
  }

  /** The pool behind a client's adapter. `url` is given where the `adapter` option has just made that adapter. */
  #poolOf(client: Client, plan: PoolPlan, url?: string): AdapterPool | undefined {
    const { adapter } = internals.partsOf(client)
    const { prepareConnection, credentials, callbackFailed } = plan
    const hasCallbacks = prepareConnection !== undefined || credentials !== undefined
    const PoolClass = POOL_CLASSES[adapter?.adapterName]
    if (PoolClass === undefined && !hasCallbacks) return undefined
    if (PoolClass === undefined)
      throw invalidOption(
        'prepareConnection and credentials',
        'used with @prisma/adapter-pg or @prisma/adapter-mariadb',
      )
    const skipsHiddenSettings = this.#makeAdapter !== undefined && !hasCallbacks
    let pool = poolsByAdapter.get(adapter)
    if (pool === undefined || (pool.origin.skipsHiddenSettings && !skipsHiddenSettings)) {
      // The application may write through an adapter of its own, even one that it gives as a replica.
      const readOnlySessions = url !== undefined && plan.readOnlySessions
      pool = new PoolClass(adapter, { ...plan, readOnlySessions }, { url, skipsHiddenSettings })
      poolsByAdapter.set(adapter, pool)
      // The callbacks cannot reach a pool that the adapter has opened already. The client will open another.
      if (hasCallbacks && pool.externalPool === undefined) internals.endPool(client)
    }
    if (pool.plan.prepareConnection !== prepareConnection) throw invalidOption('prepareConnection', SAME_FUNCTION)
    if (credentials !== undefined && !pool.acceptsCredentials) throw invalidOption('credentials', PLAIN_ADAPTER)
    pool.plan = { ...pool.plan, credentials: credentials ?? pool.plan.credentials, callbackFailed }
    return pool
  }
}

function cannotCopySettings(label: string, primary: Client): Error {
  const adapter = internals.partsOf(primary).adapter?.adapterName ?? 'a client with no driver adapter'
  return invalidReplica(
    label,
    `is a URL, but the primary's other settings (schema, TLS, pool) cannot be carried over from ${adapter} as ` +
      `it is set up here. ${USE_ADAPTER}. Pass an adapter or a client instead, if you prefer.`,
  )
}

const HOLDERS = ['client', 'adapter', 'url']

/** Takes the server out of an entry such as `{ client, name, weight }`. */
function unwrap(given: Given): Given {
  const { label, value } = given
  if (!isRecord(value) || internals.isClient(value) || isAdapter(value)) return given
  checkKeys(label, value, [...HOLDERS, 'name', 'weight'])
  const holder = HOLDERS.find((key) => key in value) ?? 'client'
  return checkPresent({ label: `${label}.${holder}`, value: value[holder] })
}
