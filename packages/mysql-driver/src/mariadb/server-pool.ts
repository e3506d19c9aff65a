import {
  breakSocket,
  failedToConnect,
  ownListener,
  ownWrapper,
  type PoolDriver,
  type PoolPlan,
  type PoolSource,
  type ProbeConnection,
  type Row,
  ServerPool,
  type Socket,
  type Urgency,
} from '@readsplit/core/connections'
import { MYSQL_FAMILY } from '../session.ts'
import { locationOf } from '../url.ts'
import { configOfConnection, type MariaDbConfig } from './config.ts'
import { type MariaDbPool, openMariaDbProbe, PLAIN_ROWS, socketFor } from './probe.ts'

/** The driver's inner connection, which is what its pool's events carry. */
interface Connection {
  readonly threadId: number
  readonly socket?: Socket
  readonly opts?: Record<string, unknown>
  isValid(): boolean
  on(event: 'error', listener: () => void): unknown
  query(command: object, resolve: (rows: Row[]) => void, reject: (error: Error) => void): void
}

const MARIADB: PoolDriver<Connection> = {
  ...MYSQL_FAMILY,
  name: 'mariadb',
  // Not 'connection': the pool announces a new connection only after it has lent it to a waiting query.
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
  /** The open connections that have been lent at least once, and their set-up. */
  readonly #known = new Map<Connection, Promise<void> | undefined>()
  /** How a pool opened its connections, once one has been used. */
  #seen: MariaDbConfig | undefined
  /** How many of the next borrowers were waiting when the server lost its place. The pool cannot turn them away. */
  #unwelcome = 0

  constructor(plan: PoolPlan, source: MariaDbSource) {
    super(MARIADB, plan, source)
    this.#openPool = source.openPool
  }

  parts(): ReturnType<ServerPool['parts']> {
    const config = this.source.config() ?? this.#seen
    return config && locationOf(config)
  }

  /** With its settings hidden, probes share the adapter's pool until that has shown how it connects. */
  openProbe(timeoutMs: number, shared?: ProbeConnection): ProbeConnection {
    this.#examineOriginal()
    let own: ProbeConnection | undefined
    return {
      query: (sql) => {
        const config = this.source.config() ?? this.#seen
        own ??=
          config && openMariaDbProbe(this.#openPool, config, timeoutMs, this.plan.credentials && this.credentials())
        return (own ?? (shared as ProbeConnection)).query(sql)
      },
      close: () => own?.close(),
    }
  }

  /** The pool opens connections by itself, and waits for nothing but its `stream` option, which gets their settings. */
  withCredentials(config: MariaDbConfig): MariaDbConfig {
    const credentials = (): Promise<object> => this.credentials()
    function stream(this: object, done: (error: unknown, socket?: Socket) => void): void {
      credentials().then((given) => done(null, Object.assign(this, given) && socketFor(config)), done)
    }
    return { ...config, socketPath: undefined, stream }
  }

  protected instrument(pool: MariaDbPool): void {
    this.#examineOriginal()
    this.#unwelcome = 0
    pool.on(
      'acquire',
      ownListener((connection: unknown) => this.#acquired(connection as Connection)),
    )
    if (this.plan.prepareConnection === undefined) return
    // A statement of the pool's own would be queued before the set-up had finished.
    const getConnection = pool.getConnection
    const prepared: MariaDbPool['getConnection'] = async () => {
      const lent = await getConnection.call(pool)
      await this.#known.get(this.#innerOf(lent) as Connection)?.catch((error) => {
        void lent.release()
        throw failedToConnect(error)
      })
      return lent
    }
    pool.getConnection = ownWrapper(prepared, getConnection)
    for (const method of ['query', 'execute'] as const) {
      const send = async (...args: unknown[]): Promise<Row[]> => {
        const lent = await prepared()
        return lent[method](...args).finally(() => lent.release())
      }
      pool[method] = ownWrapper(send, pool[method])
    }
  }

  // Never by the driver's destroy(), which may send a KILL to the address, and so to whatever server is there by now.
  protected dropRetired(pool: MariaDbPool, urgency: Urgency): void {
    this.#unwelcome = 0
    // The pool shows an idle connection that has never been used only by lending it.
    for (let idle = pool.idleConnections(); idle > 0; idle--) {
      const dropped = pool.getConnection().then((lent) => {
        condemn(this.#innerOf(lent))
        return lent.release()
      })
      dropped.catch(() => {})
    }
    for (const connection of this.#known.keys()) condemn(connection)
    if (urgency === 'with-waiters') this.#unwelcome = pool.taskQueueSize()
  }

  protected end(pool: MariaDbPool): Promise<void> {
    return pool.end()
  }

  #acquired(connection: Connection): void {
    if (this.#unwelcome > 0 && this.#unwelcome--) breakSocket(connection.socket)
    // Not through `initSql`: mariadb 3.4 leaves an unhandled rejection when a connection breaks while that runs.
    const settingUp = this.setUp(connection)
    if (settingUp === undefined) return
    if (!this.#known.has(connection)) connection.socket?.once('close', () => this.#known.delete(connection))
    this.#known.set(connection, settingUp)
    this.track(connection, connection.socket)
    if (connection.opts !== undefined) this.#seen = configOfConnection(connection.opts)
    settingUp.catch(() => {
      condemn(connection)
      breakSocket(connection.socket)
    })
  }

  #innerOf({ threadId }: { readonly threadId: number }): Connection | undefined {
    return [...this.#known.keys()].findLast((connection) => connection.threadId === threadId)
  }

  /** Not with a pool of the adapter's: the application may have loaded the driver's other build. */
  #examineOriginal(): void {
    const original = this.source.original?.()
    if (original !== undefined) this.examine(Object.getPrototypeOf(original), Object.getPrototypeOf(original))
  }
}

/** The pool asks this as a connection comes back. One that was only broken then could be lent again before it knew. */
function condemn(connection: Connection | undefined): void {
  if (connection === undefined) return
  connection.isValid = () => {
    breakSocket(connection.socket)
    return false
  }
}
