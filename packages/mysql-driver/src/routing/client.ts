import { EventEmitter } from 'node:events'
import { type Router, type Statement, statementOf } from '@readsplit/core'
import { type ClientLimit, RoutedClient, type Send, type Server } from '@readsplit/core/pooling'
import type { MysqlConnection } from './connection.ts'
import {
  type Callback,
  type Command,
  type Config,
  driver,
  type Pool,
  type PoolConnection,
  type Prepared,
  type QueryOptions,
} from './driver.ts'
import { jobFor, type Method } from './jobs.ts'
import { PER_SERVER } from './servers.ts'

const READ = statementOf('read')
const ON_PRIMARY: Statement = { ...READ, forcePrimary: true }

/** The methods of mysql2's pooled connection, without the constructor that opens a socket. */
function Unconnected(this: EventEmitter): void {
  Reflect.apply(EventEmitter, this, [])
}
Unconnected.prototype = driver.PoolConnection.prototype
const Base = Unconnected as unknown as new () => PoolConnection

function closed(): Error {
  return Object.assign(new Error("Can't add new command when connection is in closed state"), { fatal: true })
}

/** What the pool lends. It has no connection of its own, but one to each server that it has needed. */
export class PooledConnection extends Base {
  static {
    Object.defineProperty(PooledConnection, 'name', { value: Base.prototype.constructor.name })
  }

  readonly routed: RoutedClient<MysqlConnection>
  lastActiveTime = Date.now()
  _released = false
  _closing = false
  _sqlModeOverride = null
  // mysql2's own `unprepare` uses these, and so does its promise wrapper, which goes round `pause`, `resume` and `close`.
  readonly _paused_packets = []
  readonly stream = { pause: () => this.pause(), resume: () => this.resume(), end: () => this.destroy() }
  readonly _statements = { get: (key: string) => ({ close: () => this.#closePrepared(key) }), delete() {} }
  readonly #router: Router<Server<MysqlConnection>>
  #account: Config = {}

  constructor(pool: Pool, router: Router<Server<MysqlConnection>>, limit: ClientLimit) {
    super()
    const { connectionConfig } = pool.config
    const changes: Config = {}
    const adopt = ({ connection }: MysqlConnection): void => void Object.assign(connection.config, changes)
    // mysql2 reads a connection's config for each statement, and listeners change it.
    const set = (config: Config, key: string, value: unknown): boolean => {
      if (key !== 'queryFormat' && !PER_SERVER.includes(key)) changes[key] = value
      this.routed.all.forEach(adopt)
      return Reflect.set(config, key, value)
    }
    this.config = new Proxy(Object.assign(Object.create(Object.getPrototypeOf(connectionConfig)), connectionConfig), {
      set,
    })
    this._pool = pool
    this.#router = router
    this.routed = new RoutedClient(router, { adopt, lose: (...args) => this.#lose(...args) }, limit)
  }

  /** Connects to wherever a read would go, since `escape` and `format` depend on the session's sql_mode. */
  open(done: (error: unknown) => void): void {
    const job = { isInternal: true, send: (_: unknown, sent: (error: unknown) => void) => sent(undefined) }
    // That a read would be refused for want of a replica is no reason to refuse a connection.
    const finish = (error: unknown): void =>
      (error as Config | undefined)?.code === 'READSPLIT_NO_REPLICA'
        ? this.routed.submit({ ...job, statement: ON_PRIMARY, finish: done })
        : done(error)
    this.routed.submit({ ...job, statement: READ, finish })
  }

  get threadId(): number | null {
    return this.routed.onPrimary?.connection.threadId ?? null
  }

  /** `escape` goes by it. */
  override get serverStatus(): number {
    return this.routed.answered?.connection.serverStatus ?? 0
  }

  get state(): string {
    return this._closing ? 'disconnected' : 'authenticated'
  }

  connect(callback?: Callback): void {
    callback?.(this._closing ? closed() : null, this)
  }

  query(sql: unknown, values?: unknown, callback?: unknown): Command {
    const isCommand = sql instanceof EventEmitter
    return this.#submit('query', isCommand ? (sql as Command) : driver.createQuery(sql, values, callback, this.config))
  }

  execute(sql: unknown, values?: unknown, callback?: unknown): Command {
    // Here the values in an object beat those beside it.
    const given = typeof values !== 'function' && (sql as QueryOptions).values ? undefined : values
    const command = driver.createQuery(sql, given, callback, { infileStreamFactory: this.config.infileStreamFactory })
    // A statement is kept under its options, so one that the caller did not give would hide it from `unprepare`.
    if ((sql as QueryOptions).rowsAsArray === undefined) delete command._queryOptions.rowsAsArray
    return this.#submit('execute', command)
  }

  /** Each execution is routed by itself, and each connection prepares the statement as it first meets it. */
  prepare(given: string | QueryOptions, callback?: Callback): void {
    const options = typeof given === 'string' ? { sql: given } : given
    const { effect, functions } = this.#router.classify(options.sql)
    const send: Send<MysqlConnection> = ({ connection }, done) =>
      connection.prepare(options, (error, prepared) => {
        if (!error) (prepared as Prepared).close()
        done(error, prepared)
      })
    this.#command(effect === 'read' && functions.length === 0 ? READ : ON_PRIMARY, send, (error, prepared) => {
      if (error) return callback?.(error)
      const execute = (values: unknown, done: unknown): Command => this.execute(options, values, done)
      callback?.(null, { ...(prepared as Prepared), _connection: this, execute, close: () => this.unprepare(options) })
    })
  }

  ping(callback?: Callback): void {
    this.#command(ON_PRIMARY, ({ connection }, done) => connection.ping(done), callback)
  }

  changeUser(given: Config | Callback, last?: Callback): void {
    const callback = typeof given === 'function' ? given : last
    // A connection that is opened later has none of the earlier changes to build on.
    const account = { ...this.#account, ...(typeof given === 'object' && given) }
    this.routed.submit({
      statement: { ...ON_PRIMARY, effect: 'session' },
      resets: true,
      send: (real, done) => real.connection.changeUser(account, real.afterReset(done)),
      finish: (error) => {
        if (!error) this.#account = account
        for (const key of ['user', 'database']) this.config[key] = this.#account[key] ?? this.config[key]
        callback?.(error)
      },
    })
  }

  reset(callback?: Callback): void {
    const send: Send<MysqlConnection> = (real, done) => real.connection.reset(real.afterReset(done))
    this.routed.reset(send, (error) => callback?.(error ?? null))
  }

  pause(): void {
    this.routed.current?.connection.pause()
  }

  resume(): void {
    for (const { connection } of this.routed.all) connection.resume()
  }

  /** Unless told otherwise, mysql2 takes this for a release. */
  override end(callback?: () => void): void {
    if (this.config.gracefulEnd) {
      this._removeFromPool()
      this._realEnd(callback)
    } else super.end(callback)
  }

  _realEnd(callback?: () => void): void {
    void this.routed.finish(closed()).then(() => {
      this._closing = true
      callback?.()
      this.emit('end')
    })
  }

  close(): void {
    this.destroy()
  }

  override destroy(): void {
    this._closing = true
    void this.routed.close(closed())
    this._removeFromPool()
  }

  #submit(method: Method, command: Command): Command {
    // As with mysql2, an error that nobody listens for ends the connection, and not the process.
    if (command.onResult === undefined) {
      command.on('error', (error) => {
        if (command.listenerCount('error') > 1) return
        void this.routed.close(error)
        this.#lose(error, true)
      })
    }
    this.routed.submit(jobFor(this.#router, this, method, command))
    return command
  }

  #command(statement: Statement, send: Send<MysqlConnection>, callback: Callback | undefined): void {
    this.routed.submit({ statement, send, finish: (error, result) => callback?.(error ?? null, result) })
  }

  #closePrepared(key: string): void {
    for (const { connection } of this.routed.all) {
      const prepared = connection._statements.get(key)
      connection._statements.delete(key)
      prepared?.close()
    }
  }

  #lose(error: unknown, isNews: boolean): void {
    this._closing = true
    this._removeFromPool()
    if (isNews && this.listenerCount('error') > 0) this.emit('error', error)
  }
}
