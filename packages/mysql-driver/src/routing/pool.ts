import { ROUTER_HANDLE, type Router } from '@readsplit/core'
import { invalidOption, isRecord, unsupportedOrm } from '@readsplit/core/checks'
import { ClientLimit, poolRouter, type Server, staysPlain } from '@readsplit/core/pooling'
import { currentScope, within } from '@readsplit/core/scope'
import type mysql from 'mysql2'
import type { RouterOptions } from 'readsplit'
import { type Borrower, type Config, type Connection, driver, type Pool, privateUses } from './driver.ts'
import type { MysqlConnection } from './driver-connection.ts'
import { PooledConnection } from './pooled-connection.ts'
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
    throw unsupportedOrm('readsplit/mysql2 needs mysql2 3 or later. Upgrade mysql2.')
  if (typeof options !== 'string' && !isRecord(options)) throw invalidOption("The pool's config", 'a URL or an object')
  const { readReplicas, ...own }: Config =
    typeof options === 'string' ? driver.ConnectionConfig.parseUrl(options) : options
  // mysql2 does not export the class of a pool's config, so it is taken from a pool that is never used.
  const unused = driver.createPool({ ...own }) as unknown as Pool
  unused.end()
  const given = withUri(own)
  const { connectionConfig } = unused.config
  const atFirst = { ...connectionConfig }
  const changed = ([key, value]: [string, unknown]): boolean => key !== 'pool' && value !== atFirst[key]
  const main = (): Config => ({ ...given, ...Object.fromEntries(Object.entries(connectionConfig).filter(changed)) })
  const router = poolRouter('mysql', { ...SERVER_RULES, main }, readReplicas, own)
  const isPlain = staysPlain(router, 'mysql2', privateUses(unused))
  const pool = isPlain ? new driver.Pool(unused) : new ReplicatedPool(unused.config, router)
  const handle = { [ROUTER_HANDLE]: () => router.handle }
  const promise = (implementation?: unknown): object =>
    Object.assign(driver.Pool.prototype.promise.call(pool, implementation), handle)
  return Object.assign(pool, handle, { promise }) as unknown as mysql.Pool
}

class ReplicatedPool extends driver.Pool {
  static {
    // Some libraries know a pool by the name of its class.
    Object.defineProperty(ReplicatedPool, 'name', { value: driver.Pool.name })
  }

  readonly #router: Router<Server<MysqlConnection>>
  readonly #limit: ClientLimit
  /** Set while `pool.query` or `pool.execute` takes a connection, which the application never gets to see. */
  #isForOneStatement = false
  #ended: Promise<unknown> | undefined

  constructor(config: Pool['config'], router: Router<Server<MysqlConnection>>) {
    super({ config })
    this.#router = router
    this.#limit = new ClientLimit({
      idleMs: () => (config.maxIdle < config.connectionLimit ? config.idleTimeout : 0),
      hasRoom: () => this.#hasRoom,
      resize: (by) => {
        if (config.connectionLimit > 0) config.connectionLimit += by
        if (by > 0) this.#serveWaiter()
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
    this.#isForOneStatement = true
    return super.query(...args)
  }

  override execute(...args: unknown[]): unknown {
    this.#isForOneStatement = true
    return super.execute(...args)
  }

  override getConnection(borrower: Borrower): void {
    const isForOneStatement = this.#isForOneStatement
    this.#isForOneStatement = false
    // A borrower that has to wait is called by whichever request makes room, and must not run in that one's scope.
    const scope = currentScope()
    const lend: Borrower = (error, connection) =>
      within(scope, () => {
        if (!(connection instanceof PooledConnection)) borrower(error, connection)
        else if (connection.routed.phase === 'set-up') this.#setUp(connection, isForOneStatement, borrower)
        else borrower(error, lent(connection))
      })
    if (this.#ended !== undefined || this._freeConnections.length > 0 || !this.#hasRoom) super.getConnection(lend)
    else this.#add(lend)
  }

  override releaseConnection(connection: Connection): void {
    if (connection instanceof PooledConnection) connection.routed.release()
    this.#limit.admitWaiting()
    // mysql2 also calls this for a connection that has ended, and so has left the pool.
    if (connection._pool === null) this.#serveWaiter()
    else super.releaseConnection(connection)
  }

  override end(callback?: (error?: unknown) => void): void {
    this.#ended ??= new Promise((resolve) => super.end(resolve)).then(() => this.#router.close(async () => {}))
    this.#ended.then(() => callback?.(), callback)
  }

  #serveWaiter(): void {
    const waiter = this.#hasRoom && this.#ended === undefined ? this._connectionQueue.shift() : undefined
    if (waiter !== undefined) this.#add(waiter)
  }

  #add(lend: Borrower): void {
    const connection = new PooledConnection(this, this.#router, this.#limit)
    this._allConnections.push(connection)
    process.nextTick(lend, null, connection)
  }

  #setUp(connection: PooledConnection, isForOneStatement: boolean, borrower: Borrower): void {
    const announce = (error?: unknown): void => {
      if (error) connection.destroy()
      if (this.#ended !== undefined) return void borrower(new Error('Pool is closed.'))
      if (error) return void borrower(error as Error)
      this.emit('connection', connection)
      this.emit('acquire', connection)
      borrower(null, lent(connection))
    }
    // A borrower or a listener may call `escape` before the first statement. With neither, that statement connects.
    if (isForOneStatement && this.listenerCount('connection') + this.listenerCount('acquire') === 0) announce()
    else connection.open(announce)
  }
}

function lent(connection: PooledConnection): PooledConnection {
  connection.routed.lend()
  return connection
}
