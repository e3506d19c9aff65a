import { ROUTER_HANDLE, type Router } from '@readsplit/core'
import { invalidOption, isRecord } from '@readsplit/core/checks'
import { ClientLimit, poolRouter, poolSettings, type Server, staysPlain } from '@readsplit/core/pooling'
import { currentScope, within } from '@readsplit/core/scope'
import type mysql from 'mysql2'
import { ReadsplitError, type RouterOptions } from 'readsplit'
import { PooledConnection } from './client.ts'
import type { MysqlConnection } from './connection.ts'
import {
  type Borrower,
  CONNECTION_NAMES,
  type Config,
  driver,
  POOL_NAMES,
  type Pool,
  type PoolConnection,
} from './driver.ts'
import { SERVER_RULES, withUri } from './servers.ts'

/** A URL, or mysql2's settings where they differ from the primary's. `undefined`, as from an unset variable, is an error. */
export type Mysql2Replica =
  string | (mysql.ConnectionOptions & { url?: string; name?: string; weight?: number }) | undefined

export type ReadReplicasOptions = RouterOptions<Mysql2Replica>

export interface ReplicatedPoolOptions extends mysql.PoolOptions {
  readReplicas?: ReadReplicasOptions | undefined
}

/** As mysql2's `createPool`, for a pool whose connections send plain reads to replicas. */
export function createPool(options: string | ReplicatedPoolOptions): mysql.Pool {
  if (driver.ConnectionConfig === undefined)
    throw new ReadsplitError('READSPLIT_UNSUPPORTED_ORM', 'readsplit/mysql2 needs mysql2 3 or later. Upgrade mysql2.')
  if (typeof options !== 'string' && !isRecord(options)) throw invalidOption("The pool's config", 'a URL or an object')
  const { readReplicas, ...own }: Config =
    typeof options === 'string' ? driver.ConnectionConfig.parseUrl(options) : options
  const settings = poolSettings(readReplicas, own)
  // mysql2 does not export the class of a pool's config. A pool that has not been used holds nothing but a timer.
  const plain = driver.createPool({ ...own }) as unknown as Pool
  const given = withUri(own)
  const { connectionConfig } = plain.config
  const atFirst = { ...connectionConfig }
  const changed = ([key, value]: [string, unknown]): boolean => key !== 'pool' && value !== atFirst[key]
  const main = (): Config => ({ ...given, ...Object.fromEntries(Object.entries(connectionConfig).filter(changed)) })
  plain.end()
  const router = poolRouter('mysql', { ...SERVER_RULES, main }, settings)
  const isPlain = staysPlain(router, 'mysql2', [
    [plain, POOL_NAMES],
    [driver.PoolConnection.prototype, CONNECTION_NAMES],
  ])
  const pool = isPlain ? new driver.Pool(plain) : new ReplicatedPool(plain.config, router)
  const handle = { [ROUTER_HANDLE]: () => router.handle }
  const promise = (implementation?: unknown): object =>
    Object.assign(driver.Pool.prototype.promise.call(pool, implementation), handle)
  return Object.defineProperty(Object.assign(pool, handle), 'promise', {
    value: promise,
    writable: true,
    configurable: true,
  }) as unknown as mysql.Pool
}

class ReplicatedPool extends driver.Pool {
  static {
    // Some libraries know a pool by the name of its class.
    Object.defineProperty(ReplicatedPool, 'name', { value: driver.Pool.name })
  }

  readonly #router: Router<Server<MysqlConnection>>
  readonly #limit: ClientLimit
  /** Set while `query` or `execute` borrows a connection. */
  #isLone = false
  #ended: Promise<unknown> | undefined

  constructor(config: Pool['config'], router: Router<Server<MysqlConnection>>) {
    super({ config })
    this.#router = router
    this.#limit = new ClientLimit({
      idleMs: () => (config.maxIdle < config.connectionLimit ? config.idleTimeout : 0),
      hasRoom: () => this.#hasRoom,
      resize: (by) => {
        if (config.connectionLimit > 0) config.connectionLimit += by
        // That is how mysql2 hears that a connection has gone.
        if (by > 0) super.releaseConnection({ _pool: null } as PoolConnection)
      },
      endIdleClient: () => {
        const idle = this._freeConnections.get(0)
        idle?.destroy()
        return idle !== undefined
      },
    })
  }

  get #hasRoom(): boolean {
    return this.config.connectionLimit === 0 || this._allConnections.length < this.config.connectionLimit
  }

  override query(...args: unknown[]): unknown {
    this.#isLone = true
    return super.query(...args)
  }

  override execute(...args: unknown[]): unknown {
    this.#isLone = true
    return super.execute(...args)
  }

  override getConnection(borrower: Borrower): void {
    const isLone = this.#isLone
    // A borrower that had to wait is called by whichever request gave a connection back.
    const scope = currentScope()
    this.#isLone = false
    const lend: Borrower = (error, connection) => {
      if (connection instanceof PooledConnection) connection.routed.lend()
      within(scope, () => borrower(error, connection))
    }
    if (this._closed || this._freeConnections.length > 0 || !this.#hasRoom) super.getConnection(lend)
    else this.#add(lend, isLone)
  }

  #add(lend: Borrower, isLone: boolean): void {
    const connection = new PooledConnection(this, this.#router, this.#limit)
    this._allConnections.push(connection)
    const announce = (error?: unknown): void => {
      if (error) connection.destroy()
      if (error || this._closed) return void lend(this._closed ? new Error('Pool is closed.') : (error as Error))
      this.emit('connection', connection)
      this.emit('acquire', connection)
      lend(null, connection)
    }
    // Only a borrower or a listener can call `escape` before the first statement.
    if (isLone && this.listenerCount('connection') + this.listenerCount('acquire') === 0) process.nextTick(announce)
    else connection.open(announce)
  }

  override releaseConnection(connection: PoolConnection): void {
    const wasMember = connection._pool !== null
    if (connection instanceof PooledConnection) connection.routed.release()
    this.#limit.admit()
    // If that was its end, it has made room for the next in line already.
    if (!wasMember || connection._pool !== null) super.releaseConnection(connection)
  }

  override end(callback?: (error?: unknown) => void): void {
    this.#ended ??= new Promise((resolve) => super.end(resolve)).then(() => this.#router.close(async () => {}))
    this.#ended.then(() => callback?.(), callback)
  }
}
