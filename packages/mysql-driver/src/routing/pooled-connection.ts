import { EventEmitter } from 'node:events'
import { type Router, type Statement, statementOf } from '@readsplit/core'
import { type ClientLimit, type Job, RoutedClient, type Send, type Server } from '@readsplit/core/pooling'
import {
  type Callback,
  type Command,
  type Config,
  driver,
  type Pool,
  type Prepared,
  type QueryOptions,
  withoutSocket,
} from './driver.ts'
import type { MysqlConnection } from './driver-connection.ts'
import { jobFor, type Method } from './jobs.ts'
import { NOT_SHARED } from './servers.ts'

const READ = statementOf('read')
const ON_PRIMARY: Statement = { ...READ, forcePrimary: true }

/** What the pool lends: a connection of mysql2's with no socket, whose commands go to a `RoutedClient`. */
export class PooledConnection extends driver.PoolConnection {
  static {
    Object.defineProperty(PooledConnection, 'name', { value: driver.PoolConnection.name })
  }

  readonly routed: RoutedClient<MysqlConnection>
  readonly authorized = true
  /** mysql2's own `unprepare` looks here, and its promise wrapper would go round an override of that method. */
  override readonly _statements = { get: (key: string) => this.#preparedOnAnyServer(key), delete() {} }
  readonly #router: Router<Server<MysqlConnection>>
  /** The options of every `changeUser` so far, since a connection that is opened later has seen none of them. */
  #account: Config = {}
  #closing: Promise<unknown> | undefined

  constructor(pool: Pool, router: Router<Server<MysqlConnection>>, limit: ClientLimit) {
    const { connectionConfig } = pool.config
    super(pool, withoutSocket(connectionConfig))
    this.#router = router
    // An application may change a connection's config at any time, and mysql2 reads it for each statement.
    const set = (config: Config, key: string, value: unknown): boolean => {
      if (!NOT_SHARED.includes(key)) for (const { connection } of this.routed.all) connection.config[key] = value
      return Reflect.set(config, key, value)
    }
    const config = Object.assign(Object.create(driver.ConnectionConfig.prototype), connectionConfig)
    this.config = new Proxy(config, { set })
    const adopt = ({ connection }: MysqlConnection): void => {
      for (const key of Object.keys(config))
        if (config[key] !== connectionConfig[key] && !NOT_SHARED.includes(key)) connection.config[key] = config[key]
    }
    this.routed = new RoutedClient(router, { adopt, lose: (...args) => this.#lose(...args) }, limit)
    // mysql2's own `pause`, `resume`, `close` and `destroy` act on the socket.
    const end = (): unknown => (this.#closing ??= this.routed.close().then(() => this.emit('end')))
    const onAll = (method: 'pause' | 'resume') => (): void => {
      for (const { connection } of this.routed.all) connection[method]()
    }
    Object.assign(this.stream, { pause: onAll('pause'), resume: onAll('resume'), end, destroy: end })
    Object.defineProperties(this, {
      threadId: { get: () => this.routed.onPrimary?.connection.threadId ?? null },
      serverStatus: { get: () => this.routed.lastToAnswer?.connection.serverStatus ?? 0 },
    })
  }

  /** Connects to wherever a read would go, since `escape` and `format` depend on the session's sql_mode. */
  open(finish: (error: unknown) => void): void {
    this.#submit({ statement: READ, onlyConnects: true, send: (_, done) => done(undefined), finish })
  }

  connect(callback?: Callback): void {
    callback?.(null, this)
  }

  query(sql: unknown, values?: unknown, callback?: unknown): Command {
    // `pool.query` passes a command that it has made already.
    const isCommand = sql instanceof EventEmitter
    return this.#route('query', isCommand ? (sql as Command) : driver.createQuery(sql, values, callback, this.config))
  }

  execute(sql: unknown, values?: unknown, callback?: unknown): Command {
    // Unlike `query`, mysql2's `execute` prefers the values in an options object to those beside it.
    const given = typeof values !== 'function' && (sql as QueryOptions).values ? undefined : values
    const command = driver.createQuery(sql, given, callback, { infileStreamFactory: this.config.infileStreamFactory })
    // A statement is cached under its options, so one that the caller did not give would hide it from `unprepare`.
    if ((sql as QueryOptions).rowsAsArray === undefined) delete command._queryOptions.rowsAsArray
    return this.#route('execute', command)
  }

  /** One server checks and describes the statement. Each execution is then routed, and prepared where it runs. */
  prepare(given: string | QueryOptions, callback?: Callback): void {
    const sql = typeof given === 'string' ? given : given.sql
    const { effect, functions } = this.#router.classify(String(sql))
    const route = effect === 'read' && functions.length === 0 ? READ : ON_PRIMARY
    const send: Send<MysqlConnection> = (on, done) => on.describe(sql, done)
    this.#command(sql === undefined ? statementOf('write') : route, send, (error, described) => {
      if (error) callback?.(error)
      else callback?.(null, this.#routedStatement(described as Prepared))
    })
  }

  ping(callback?: Callback): void {
    this.#command(ON_PRIMARY, ({ connection }, done) => connection.ping(done), callback)
  }

  changeUser(given: Config | Callback, last?: Callback): void {
    const callback = typeof given === 'function' ? given : last
    const account = { ...this.#account, ...(typeof given === 'object' && given) }
    // mysql2 throws at once for a charset that it does not know.
    if (account.charset) driver.ConnectionConfig.getCharsetNumber(account.charset)
    this.#submit({
      statement: { ...ON_PRIMARY, effect: 'session' },
      resetsSession: true,
      send: (on, done) => on.connection.changeUser(account, on.afterReset(done)),
      finish: (error) => {
        if (error) return callback?.(error)
        this.#account = account
        const changed = this.routed.lastToAnswer?.connection.config
        for (const key of ['user', 'password', 'database', 'charsetNumber']) this.config[key] = changed?.[key]
        callback?.(error)
      },
    })
  }

  reset(callback?: Callback): void {
    const send: Send<MysqlConnection> = (on, done) => on.connection.reset(on.afterReset(done))
    this.routed.reset(send, (error) => callback?.(error ?? null))
  }

  /** Without `gracefulEnd`, mysql2 takes this for a release. */
  override end(callback?: () => void): void {
    if (!this.config.gracefulEnd) return void super.end(callback)
    this._removeFromPool()
    this._realEnd(callback)
  }

  /** `pool.end` calls this too. */
  override _realEnd(callback?: () => void): void {
    this.#closing ??= this.routed.closeWhenDone()
    void this.#closing.then(() => {
      this.destroy()
      callback?.()
      this.emit('end')
    })
  }

  #route(method: Method, command: Command): Command {
    // As with mysql2, an error that nobody listens for ends the connection, and not the process.
    if (command.onResult === undefined)
      command.prependListener('error', (error) => command.listenerCount('error') > 1 || this.#lose(error, true))
    this.#submit(jobFor(this.#router, this, method, command))
    return command
  }

  #command(statement: Statement, send: Send<MysqlConnection>, callback: Callback | undefined): void {
    this.#submit({ statement, send, finish: (error, result) => callback?.(error ?? null, result) })
  }

  #submit<Result>(job: Job<MysqlConnection, Result>): void {
    if (this.#closing === undefined) return void this.routed.submit(job)
    const error = Object.assign(new Error("Can't add new command when connection is in closed state"), { fatal: true })
    process.nextTick(job.finish, error)
  }

  /** `described` has been closed on its server, which therefore refuses it as mysql2's callers expect after `close`. */
  #routedStatement(described: Prepared): object {
    let isClosed = false
    const execute: Prepared['execute'] = (values, callback) =>
      isClosed ? described.execute(values, callback) : this.execute(described.query, values, callback)
    const close = (): void => {
      isClosed = true
      this.unprepare(described.query)
    }
    return { ...described, _connection: this, execute, close }
  }

  #preparedOnAnyServer(key: string): Prepared | undefined {
    const caches = this.routed.all.map(({ connection }) => connection._statements)
    const found = caches.flatMap((cache) => cache.get(key) ?? [])
    const close = (): void => {
      for (const cache of caches) cache.delete(key)
      for (const prepared of found) prepared.close()
    }
    return found[0] && { ...found[0], close }
  }

  #lose(error: unknown, shouldReport: boolean): void {
    void this.routed.close(error)
    this.destroy()
    if (shouldReport && this.listenerCount('error') > 0) this.emit('error', error)
  }
}
