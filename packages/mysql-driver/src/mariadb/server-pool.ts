import {
  breakSocket,
  failedToConnect,
  markAsOurs,
  type PoolDriver,
  type PoolPlan,
  type PoolSource,
  type ProbeConnection,
  type Row,
  ServerPool,
  type Socket,
  type Urgency,
  whyUnsupported,
} from '@readsplit/core/connections'
import { MYSQL_FAMILY } from '../session.ts'
import { locationOf } from '../url.ts'
import { configOfConnection, type MariaDbConfig } from './config.ts'
import { type LentConnection, type MariaDbPool, openMariaDbProbe, PLAIN_ROWS, socketFor } from './probe.ts'

/** The driver's inner connection, which its pool's events carry. The driver does not document it. */
interface Connection {
  readonly threadId: number
  readonly socket: Socket
  readonly opts: Record<string, unknown>
  isValid(): boolean
  on(event: 'error', listener: () => void): unknown
  query(command: object, resolve: (rows: Row[]) => void, reject: (error: Error) => void): void
}

const CONNECTION_NAMES: readonly (keyof Connection)[] = ['threadId', 'socket', 'opts', 'isValid', 'on', 'query']

const MARIADB: PoolDriver<Connection> = {
  ...MYSQL_FAMILY,
  name: 'mariadb',
  // The 'connection' event is of no use: the pool emits it only after it has lent the connection to a waiting query.
  events: ['acquire', 'release'],
  methods: ['getConnection', 'query', 'execute'],
  privateNames: [],
  discard: (connection) => breakSocket((connection as Connection).socket),
  query: (connection, sql, values) =>
    new Promise((resolve, reject) =>
      connection.query({ sql, values, opts: PLAIN_ROWS }, (rows) => resolve(Array.isArray(rows) ? rows : []), reject),
    ),
}

export interface MariaDbSource extends PoolSource<MariaDbPool, MariaDbConfig> {
  /** Prisma's adapter can only make pools, so a probe is one too. */
  openPool(config: MariaDbConfig): Promise<MariaDbPool>
}

export class MariaDbServerPool extends ServerPool<MariaDbPool, Connection, MariaDbConfig> {
  readonly #openPool: MariaDbSource['openPool']
  /** The open connections that have been lent. A borrower gets a wrapper, which shows only the thread's id. */
  readonly #byThread = new Map<number, { readonly connection: Connection; readonly ready: Promise<void> }>()
  /** Each fails a borrower that is still waiting for a connection. */
  readonly #waiting = new Set<(error: unknown) => void>()
  /** The settings of the latest connection, for an adapter that hides its own. */
  #seenConfig: MariaDbConfig | undefined
  /** How many of the next borrowers were waiting when the server lost its place. The pool cannot turn them away. */
  #borrowersToRefuse = 0
  #missingNames: string | undefined

  constructor(plan: PoolPlan, source: MariaDbSource) {
    super(MARIADB, plan, source)
    // No read goes to a replica before its first probe, so a driver that has changed is noticed in time.
    this.#openPool = async (config) => (await source.openPool(config)).on('acquire', (each) => this.#isSupported(each))
  }

  override get problem(): string | undefined {
    return this.#missingNames ?? super.problem
  }

  parts(): ReturnType<ServerPool['parts']> {
    const config = this.source.config() ?? this.#seenConfig
    return config && locationOf(config)
  }

  /** If the adapter hides its settings, probes share its pool until a connection has shown them. */
  openProbe(timeoutMs: number, shared?: ProbeConnection): ProbeConnection {
    this.#examineOriginal()
    let own: ProbeConnection | undefined
    return {
      query: (sql) => {
        const config = this.source.config() ?? this.#seenConfig
        own ??=
          config && openMariaDbProbe(this.#openPool, config, timeoutMs, this.plan.credentials && this.credentials())
        return (own ?? (shared as ProbeConnection)).query(sql)
      },
      close: () => own?.close(),
    }
  }

  /**
   * The settings for a pool that asks `credentials` before each connection. The driver waits for nothing but its
   * `stream` option, whose `this` is the new connection's settings. If that fails, it tries again and tells no borrower
   * until its timeout. So the first answer is awaited here, and later failures are passed on to those who wait.
   */
  protected async withCredentials(config: MariaDbConfig): Promise<MariaDbConfig> {
    const ask = (): Promise<object> =>
      this.credentials().catch((error) => {
        failedToConnect(error)
        if (this.pool?.totalConnections() === 0) for (const fail of this.#waiting) fail(error)
        throw error
      })
    const unused = [await ask()]
    function stream(this: object, done: (error: unknown, socket?: Socket) => void): void {
      Promise.resolve(unused.pop() ?? ask()).then((given) => {
        Object.assign(this, given)
        done(null, socketFor(config))
      }, done)
    }
    return { ...config, socketPath: undefined, stream }
  }

  protected instrument(pool: MariaDbPool): void {
    this.#examineOriginal()
    this.#borrowersToRefuse = 0
    const onAcquire = (connection: unknown): void => this.#acquired(connection as Connection)
    pool.on('acquire', markAsOurs(onAcquire))
    if (this.plan.prepareConnection === undefined && this.plan.credentials === undefined) return
    // The pool's own query() can neither be held back until a connection is prepared, nor withdrawn while it waits.
    const { getConnection } = pool
    const borrow = (): Promise<LentConnection> => this.#whenPrepared(getConnection.call(pool))
    pool.getConnection = markAsOurs(borrow, getConnection)
    for (const method of ['query', 'execute'] as const) {
      const send = async (...args: unknown[]): Promise<Row[]> => {
        const lent = await borrow()
        return lent[method](...args).finally(() => lent.release())
      }
      pool[method] = markAsOurs(send, pool[method])
    }
  }

  // The driver's destroy() is never used. It may send a KILL to the address, and so to whatever server is there by now.
  protected dropRetired(pool: MariaDbPool, urgency: Urgency): void {
    this.#borrowersToRefuse = 0
    // The pool shows an idle connection that has never been used only by lending it.
    for (let idle = pool.idleConnections(); idle > 0; idle--) {
      const dropped = pool.getConnection().then((lent) => {
        breakSocket(this.#byThread.get(lent.threadId)?.connection.socket)
        return lent.release()
      })
      dropped.catch(() => {})
    }
    if (urgency === 'with-waiters') this.#borrowersToRefuse = pool.taskQueueSize()
  }

  protected end(pool: MariaDbPool): Promise<void> {
    return pool.end()
  }

  /** The application may have loaded another build of the driver than the adapter did, so its own class is the model. */
  #examineOriginal(): void {
    const original = this.source.original?.()
    if (original !== undefined) this.examine(Object.getPrototypeOf(original), Object.getPrototypeOf(original))
  }

  #isSupported(connection: unknown): boolean {
    this.#missingNames ??= whyUnsupported('mariadb', connection as object, CONNECTION_NAMES)
    return this.#missingNames === undefined
  }

  #acquired(connection: Connection): void {
    if (!this.owns(connection) && this.#isSupported(connection)) this.#watch(connection)
    if (!this.owns(connection)) return
    if (this.#borrowersToRefuse > 0 && this.#borrowersToRefuse--) breakSocket(connection.socket)
    // `initSql` is not used for this: mariadb 3.4 leaves an unhandled rejection when a connection breaks during it.
    const ready = this.setUp(connection)
    if (ready === undefined) return
    this.#byThread.set(connection.threadId, { connection, ready })
    ready.catch(() => breakSocket(connection.socket))
  }

  #watch(connection: Connection): void {
    const { threadId, socket, isValid } = connection
    this.track(connection, socket)
    this.#seenConfig = configOfConnection(connection.opts)
    // After a failover, the new server may have given the same id to another connection.
    socket.once(
      'close',
      () => this.#byThread.get(threadId)?.connection === connection && this.#byThread.delete(threadId),
    )
    // The pool asks this before it lends or keeps a connection, and would notice a broken socket only a moment later.
    connection.isValid = () => {
      if (!this.isCurrent(connection)) breakSocket(socket)
      return !socket.destroyed && isValid.call(connection)
    }
  }

  async #whenPrepared(lending: Promise<LentConnection>): Promise<LentConnection> {
    try {
      const lent = await new Promise<LentConnection>((resolve, reject) => {
        this.#waiting.add(reject)
        lending.then(resolve, reject).finally(() => this.#waiting.delete(reject))
      })
      if (this.#missingNames !== undefined) throw new Error(`Connections cannot be prepared: ${this.#missingNames}.`)
      await this.#byThread.get(lent.threadId)?.ready.catch((cause) => {
        // Prisma's adapter rewrites a server's error, which would then pass for the failure of the read itself.
        throw this.plan.role === 'replica' ? new Error('No connection to the replica', { cause }) : cause
      })
      return lent
    } catch (error) {
      lending.then((lent) => lent.release()).catch(() => {})
      throw failedToConnect(error)
    }
  }
}
