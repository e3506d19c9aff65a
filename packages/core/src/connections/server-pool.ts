import { ReadsplitError } from '../errors.ts'
import { invalidOption, isRecord, unsupportedOrm } from '../options/checks.ts'
import type { Credentials, NewConnection, ServerDescription } from '../options/options.ts'
import type { Query } from '../servers/server.ts'
import type { Dialect } from '../sql/statement.ts'
import type { ConnectionCheck, Endpoint, PoolPlan, ProbeConnection, Urgency } from './endpoint.ts'
import { type EventfulPool, InheritedSetUp, type PoolHooks } from './inherited-set-up.ts'
import { whyUnsupported } from './private-names.ts'
import { type Socket, Sockets } from './sockets.ts'
import { addressAt, DEFAULT_PORTS, type UrlParts } from './urls.ts'

interface Emitter {
  on(event: 'error', listener: () => void): unknown
}

/** What all pools of one driver have in common. */
export interface PoolDriver<Connection> extends PoolHooks {
  readonly name: string
  readonly dialect: Dialect
  /** What is used of a pool beyond its public interface. */
  readonly privateNames: readonly string[]
  /** The methods of a connection that start its session afresh. */
  readonly resets: readonly string[]
  /** Makes a session read-only, where no start-up option does. */
  readonly readOnlySql?: string
  /** Gives plain rows, whatever the application has told the driver to make of them. */
  query(connection: Connection, sql: string, values?: readonly unknown[]): ReturnType<Query>
}

export interface PoolSource<Pool, Config> {
  /** Asked for each connection, since an application may change its pool's settings. None if an adapter hides them. */
  config(): Config | undefined
  /** Makes a pool that has not connected yet. Absent where an ORM makes them, and hands them to `adopt`. */
  create?(config: Config): Pool
  /** The application's own pool, whose listeners are run for these connections too. */
  original?: (() => EventfulPool | undefined) | undefined
}

/**
 * The driver's pool for one server, whether the application, an ORM or readsplit has made it. Every connection of every
 * client is opened, set up and retired through one of these.
 */
export abstract class ServerPool<
  Pool extends EventfulPool = EventfulPool,
  Connection extends Emitter = Emitter,
  Config = unknown,
> {
  plan: PoolPlan
  /** Callbacks that `retire` calls. A routing pool's client never gives its connections back, so it has to be told. */
  readonly keepers = new Set<() => void>()
  protected readonly source: PoolSource<Pool, Config>
  readonly #sockets = new Sockets()
  protected pool: Pool | undefined
  readonly #driver: PoolDriver<Connection>
  protected readonly inherited: InheritedSetUp | undefined
  readonly #adopted = new WeakSet<Pool>()
  /** The key under which a connection shows the generation that opened it, even through an application's proxy. */
  readonly #openedIn = Symbol('generation')
  /** False once a connection's session has been reset, until it is set up again. */
  readonly #isSetUp = new WeakMap<Connection, boolean>()
  #generation = 0
  /** Several routers may share a pool, and one that hot reload has left behind is not kept alive by it. */
  #checks: readonly WeakRef<ConnectionCheck>[] = []
  #unsupported: string | undefined

  constructor(driver: PoolDriver<Connection>, plan: PoolPlan, source: PoolSource<Pool, Config>) {
    this.#driver = driver
    this.plan = plan
    this.source = source
    this.inherited = source.original && new InheritedSetUp(driver, source.original)
  }

  /** The pool's host, port, database, account and size, as far as they are known by now. */
  abstract parts(): (UrlParts & { readonly size?: number | undefined }) | undefined
  /** `shared` goes through an ORM's own pool, for when there is no other way. */
  abstract openProbe(timeoutMs: number, shared?: ProbeConnection): ProbeConnection
  /** Has the pool pass each new connection to `track` and `setUp`. */
  protected abstract instrument(pool: Pool): void
  /** Keeps the pool from lending a retired connection, where it cannot ask `isCurrent`, and turns waiters away. */
  protected abstract dropRetired(pool: Pool, urgency: Urgency): void
  protected abstract end(pool: Pool): Promise<unknown>

  /** The driver's pool. It is made on first use, and again after it has been closed. */
  get native(): Pool {
    return this.pool ?? this.adopt(this.source.create?.(this.source.config() as Config) as Pool)
  }

  /** What the application does to its own connections and cannot be done to these. */
  get problem(): string | undefined {
    return this.#unsupported ?? this.inherited?.problem
  }

  endpoint<Client>(client: Client): Endpoint<Client> {
    const parts = this.parts()
    return {
      client,
      address: parts && addressAt(this.#driver.dialect, parts),
      poolSize: () => this.parts()?.size,
      openProbe: (timeoutMs) => this.openProbe(timeoutMs),
      onConnection: (check) => {
        this.#checks = [...this.#checks.filter((each) => each.deref() !== undefined), new WeakRef(check)]
      },
      retire: (urgency) => this.retire(urgency),
      abort: () => this.#sockets.destroy(),
      close: async () => {
        const { pool } = this
        this.pool = undefined
        this.retire('when-idle')
        if (pool !== undefined) await this.end(pool)
      },
    }
  }

  adopt(pool: Pool): Pool {
    this.pool = pool
    // An application's own pool comes back each time that its client connects.
    if (this.#adopted.has(pool)) return pool
    this.#adopted.add(pool)
    this.examine(pool)
    if (this.#unsupported === undefined) this.instrument(pool)
    else if (this.plan.prepareConnection ?? this.plan.credentials)
      throw unsupportedOrm(`Connections cannot be prepared, because ${this.#unsupported}.`)
    this.inherited?.repeatOn(pool, this.plan.role === 'replica')
    return pool
  }

  retire(urgency: Urgency): void {
    this.#generation++
    for (const tell of [...this.keepers]) tell()
    if (this.pool !== undefined && this.#unsupported === undefined) this.dropRetired(this.pool, urgency)
    if (urgency !== 'when-idle') this.#sockets.breakNow()
  }

  /** Whether the connection was opened since the last retirement. */
  isCurrent(connection: Connection): boolean {
    return (Reflect.get(connection, this.#openedIn) ?? this.#generation) === this.#generation
  }

  owns(connection: object): boolean {
    return this.#openedIn in connection
  }

  /** What a connection needs before its first use, and again after a reset. `undefined` if it is ready. */
  setUp(connection: Connection): Promise<void> | undefined {
    const isSetUp = this.#isSetUp.get(connection)
    if (isSetUp) return undefined
    this.#isSetUp.set(connection, true)
    if (isSetUp === undefined) this.#watchResets(connection)
    return this.#setUp(connection, isSetUp === undefined)
  }

  /** Records what an untouched pool of the driver is like. A replica's first probe calls this, before any read. */
  protected examine(pool: Pool, prototype?: object): void {
    this.inherited?.compareWith(pool, prototype)
    this.#unsupported = whyUnsupported(this.#driver.name, pool, this.#driver.privateNames)
  }

  /** Called as soon as a connection exists, and again if TLS gives it another socket. */
  protected track(connection: Connection, socket: Socket | undefined): void {
    this.#sockets.add(socket)
    if (this.owns(connection)) return
    Object.defineProperty(connection, this.#openedIn, { value: this.#generation })
    // A connection can be lost while neither its pool nor a borrower listens. Its next statement fails anyway.
    connection.on('error', () => {})
  }

  protected async check(connection: Connection): Promise<void> {
    let identity: ReturnType<Query> | undefined
    // Every router that shares this pool asks which server the connection reached, so the query is sent once.
    const once: Query = (sql) => (identity ??= this.#driver.query(connection, sql))
    await Promise.all(this.#checks.map((check) => check.deref()?.(once)))
  }

  /** Calls the application's `credentials` function, which the plan must have, and checks its result. */
  protected async credentials(): Promise<Credentials> {
    const given: unknown = await this.#call('credentials', () => this.plan.credentials?.(this.#description))
    const { user, password } = isRecord(given) ? given : {}
    if (typeof password === 'string' && user === undefined) return { password }
    if (typeof password === 'string' && typeof user === 'string') return { user, password }
    // The router never retries after a ReadsplitError. With a TypeError, a read can still try another server.
    throw new TypeError(
      invalidOption('What credentials returns', '{ password } or { user, password }, as text').message,
    )
  }

  get #description(): ServerDescription {
    const { host, port } = this.parts() ?? {}
    const { name, role } = this.plan
    return { name, role, host: host ?? 'localhost', port: Number(port ?? DEFAULT_PORTS[this.#driver.dialect]) }
  }

  async #setUp(connection: Connection, isNew: boolean): Promise<void> {
    const { readOnlySessions, prepareConnection } = this.plan
    const { readOnlySql, query } = this.#driver
    // Both are sent at once, since the mariadb driver queues its borrower's statement without waiting.
    await Promise.all([
      readOnlySessions && readOnlySql && query(connection, readOnlySql),
      isNew && this.check(connection),
    ])
    if (prepareConnection === undefined) return
    const unanswered = new Set<Promise<unknown>>()
    const send: NewConnection['query'] = (sql, values) => {
      const answer = query(connection, sql, values)
      const forget = (): boolean => unanswered.delete(answer)
      unanswered.add(answer)
      answer.then(forget, forget)
      return answer
    }
    await this.#call('prepareConnection', async () => {
      await prepareConnection({ query: send }, this.#description)
      // A SET ROLE that the function did not await may still fail.
      await Promise.all(unanswered)
    })
  }

  async #call<T>(option: string, call: () => T): Promise<T> {
    try {
      return await call()
    } catch (error) {
      this.plan.callbackFailed(option, error)
      throw error instanceof Error && !(error instanceof ReadsplitError)
        ? error
        : new Error(`${option} failed`, { cause: error })
    }
  }

  #watchResets(connection: Connection): void {
    for (const name of this.#driver.resets) {
      const reset: unknown = Reflect.get(connection, name)
      if (typeof reset !== 'function') continue
      Reflect.set(connection, name, (...args: unknown[]): unknown => {
        this.#isSetUp.set(connection, false)
        return Reflect.apply(reset, connection, args)
      })
    }
  }
}
