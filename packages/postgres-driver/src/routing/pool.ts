import { ROUTER_HANDLE, type Router } from '@readsplit/core'
import { invalidOption, isRecord, unsupportedOrm } from '@readsplit/core/checks'
import { ClientLimit, poolRouter, type RoutedClient, type Server, staysPlain } from '@readsplit/core/pooling'
import { currentScope, within } from '@readsplit/core/scope'
import pg from 'pg'
import type { RouterOptions } from 'readsplit'
import { copyOfConfig, type PgConfig } from '../config.ts'
import { PG } from '../server-pool.ts'
import type { PgPool } from '../types.ts'
import type { PgConnection } from './driver-connection.ts'
import { pooledClientClass } from './pooled-client.ts'
import { SERVER_RULES } from './servers.ts'

/** A URL, or pg's settings where they differ from the primary's. `undefined`, as from an unset variable, is an error. */
export type PgReplica = string | (pg.ClientConfig & { url?: string; name?: string; weight?: number }) | undefined

export type ReadReplicasOptions = RouterOptions<PgReplica>

export interface ReplicatedPoolConfig extends pg.PoolConfig {
  readReplicas?: ReadReplicasOptions | undefined
}

type Release = (error?: Error | boolean) => void
type Borrower = (error: Error | undefined, client: pg.PoolClient | undefined, release: Release) => void

/** A `pg.Pool` whose clients send plain reads to replicas. */
export class ReplicatedPool extends pg.Pool {
  static {
    // Some libraries know a pool by the name of its class.
    Object.defineProperty(ReplicatedPool, 'name', { value: pg.Pool.name })
  }

  readonly #router: Router<Server<PgConnection>>

  constructor(config: ReplicatedPoolConfig = {}) {
    if (!isRecord(config)) throw invalidOption("The pool's config", 'an object, such as { connectionString }')
    const { readReplicas, ...own } = copyOfConfig(config as PgConfig)
    super(own)
    const pool = this as unknown as Required<PgPool>
    const router = poolRouter('postgres', { ...SERVER_RULES, main: () => pool.options }, readReplicas, own)
    this.#router = router
    Object.assign(this, { [ROUTER_HANDLE]: () => router.handle })
    const onPool = [pool, [...PG.privateNames, '_pulseQueue']] as const
    if (staysPlain(router, 'pg', [onPool, [new pg.Client(), ['_queryable', '_types']]])) return
    const limit = new ClientLimit({
      idleMs: () => this.options.idleTimeoutMillis ?? 0,
      hasRoom: () => this.totalCount < this.options.max,
      resize: (by) => {
        this.options.max += by
        if (by > 0) pool._pulseQueue()
      },
      endIdleClient: () => pool._idle.slice(0, 1).map(({ client }) => pool._remove(client)).length > 0,
    })
    const { Client: Plain } = pool
    const Pooled = pooledClientClass(pool, router, limit)
    // To cancel a query, a library may make a client of its own from the pool's class and a copy of its options.
    function Client(given: PgConfig): object {
      return given === pool.options ? new Pooled(given) : new Plain(given)
    }
    Object.assign(this, { Client }).on('newListener' as 'error', refusePrisma as never)
  }

  override connect(): Promise<pg.PoolClient>
  override connect(borrower: Borrower): void
  override connect(borrower?: Borrower): Promise<pg.PoolClient> | undefined {
    if (borrower === undefined) return super.connect().then(lent)
    // A borrower that has to wait is called by whichever request makes room, and must not run in that one's scope.
    const scope = currentScope()
    return void super.connect((error, client, release) =>
      within(scope, () => borrower(error, client, client === undefined ? release : lent(client).release)),
    )
  }

  override end(): Promise<void>
  override end(callback: () => void): void
  override end(callback?: (error?: unknown) => void): Promise<void> | undefined {
    if (this.ending && callback !== undefined) return void super.end(callback)
    const ended = super.end().then(() => this.#router.close(async () => {}))
    if (callback === undefined) return ended
    ended.then(() => callback(), callback)
    return undefined
  }
}

/** Tells the client when its loan starts and ends. The pool makes a `release` for each loan, which throws if called twice. */
function lent(client: pg.PoolClient): pg.PoolClient {
  const { routed, release } = client as pg.PoolClient & { routed?: RoutedClient<PgConnection> }
  let isReleased = false
  client.release = (reason) => {
    if (!isReleased) routed?.release()
    isReleased = true
    release(reason)
  }
  routed?.lend()
  return client
}

/** Prisma's adapter shows itself only by its listener, which names an option that no minifier renames. */
function refusePrisma(event: string, listener: unknown): void {
  if (event !== 'error' || !String(listener).includes('.onPoolError')) return
  throw unsupportedOrm(
    'PrismaPg cannot use a ReplicatedPool: Prisma merges the queries of several requests, and the pool would route them ' +
      "all as one request's. Give PrismaPg a plain pool, and use the readReplicas() extension from readsplit/prisma.",
  )
}
