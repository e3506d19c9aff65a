import { ROUTER_HANDLE, type Router } from '@readsplit/core'
import { invalidOption, isRecord } from '@readsplit/core/checks'
import { ClientLimit, poolRouter, poolSettings, type Server, staysPlain } from '@readsplit/core/pooling'
import { currentScope, within } from '@readsplit/core/scope'
import pg from 'pg'
import { ReadsplitError, type RouterOptions } from 'readsplit'
import { copyOfConfig, type PgConfig } from '../config.ts'
import { PG } from '../server-pool.ts'
import type { PgClient, PgPool } from '../types.ts'
import { PooledClient, withCallersStack } from './client.ts'
import type { PgConnection } from './connection.ts'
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
    const settings = poolSettings(readReplicas, own)
    super(own)
    const pool = this as unknown as Required<PgPool>
    const router = poolRouter('postgres', { ...SERVER_RULES, main: () => pool.options }, settings)
    this.#router = router
    Object.assign(this, { [ROUTER_HANDLE]: () => router.handle })
    if (staysPlain(router, 'pg', [[pool, [...PG.privateNames, '_pulseQueue']]])) return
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
    function Client(given: PgConfig): object {
      // Others make clients of their own from a pool's class and a copy of its options.
      if (given !== pool.options) return new Plain(given)
      const client: PooledClient = new PooledClient(given, router, limit, () =>
        pool._remove(client as unknown as PgClient),
      )
      return client
    }
    Object.assign(this, { Client }).on('newListener' as 'error', refusePrisma as never)
  }

  override connect(): Promise<pg.PoolClient>
  override connect(borrower: Borrower): void
  override connect(borrower?: Borrower): Promise<pg.PoolClient> | undefined {
    if (borrower !== undefined) return void this.#lend(borrower)
    return new Promise<pg.PoolClient>((resolve, reject) => {
      this.#lend((error, client) => (client === undefined ? reject(error) : resolve(client)))
    }).catch(withCallersStack)
  }

  override end(): Promise<void>
  override end(callback: () => void): void
  override end(callback?: (error?: unknown) => void): Promise<void> | undefined {
    const ended = super.end().then(() => this.#router.close(async () => {}))
    if (callback === undefined) return ended
    ended.then(() => callback(), callback)
    return undefined
  }

  #lend(borrower: Borrower): void {
    // A borrower that had to wait is called by whichever request gave a client back.
    const scope = currentScope()
    super.connect((error, client, giveBack) => {
      if (!(client instanceof PooledClient)) return within(scope, () => borrower(error, client, giveBack))
      let isReleased = false
      client.release = (reason) => {
        if (!isReleased) client.routed.release()
        isReleased = true
        giveBack(reason)
      }
      client.routed.lend()
      within(scope, () => borrower(error, client, client.release))
    })
  }
}

/** Prisma's adapter shows itself only by its listener, which names an option that no minifier renames. */
function refusePrisma(event: string, listener: unknown): void {
  if (event !== 'error' || !String(listener).includes('.onPoolError')) return
  throw new ReadsplitError(
    'READSPLIT_UNSUPPORTED_ORM',
    'PrismaPg cannot use a ReplicatedPool: Prisma merges the queries of several requests, and the pool would route them ' +
      "all as one request's. Give PrismaPg a plain pool, and use the readReplicas() extension from readsplit/prisma.",
  )
}
