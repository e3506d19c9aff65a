import type { Router } from '@readsplit/core'
import { type ClientLimit, RoutedClient, type Server } from '@readsplit/core/pooling'
import pg from 'pg'
import type { PgConnection } from './connection.ts'
import { type Callback, queryJob, type Submittable, streamJob } from './jobs.ts'
import { snapshotOf } from './values.ts'

type Config = pg.QueryConfig & { readonly callback?: unknown }

/** The parts of pg's client that its types leave out or overload. The pool reads the two private ones. */
interface Client extends NodeJS.EventEmitter {
  readonly connection: unknown
  _queryable: boolean
  _ending: boolean
  processID: number | null
  secretKey: number | null
  setTypeParser(...parser: unknown[]): void
}

const Client = pg.Client as unknown as new (config: pg.ClientConfig) => Client

/** What a `ReplicatedPool` lends. It has no connection of its own, but one to each server that it has needed. */
export class PooledClient extends Client {
  static {
    Object.defineProperty(PooledClient, 'name', { value: Client.name })
  }

  readonly routed: RoutedClient<PgConnection>
  readonly #router: Router<Server<PgConnection>>
  readonly #limit: ClientLimit
  readonly #parsers = new Map<string, unknown[]>()
  /** A statement that has been prepared can be run by its name alone, on a connection that has yet to see it. */
  readonly #prepared = new Map<string, string>()
  #isConnected = false
  #isUnreferenced = false

  constructor(config: pg.ClientConfig, router: Router<Server<PgConnection>>, limit: ClientLimit, evict: () => void) {
    super({ ...config, stream: undefined })
    this.#router = router
    this.#limit = limit
    const lose = (error: unknown, isNews: boolean): void => {
      this._queryable = false
      // An idle client's listener is the pool's, which removes it.
      if (isNews && this.listenerCount('error') > 0) this.emit('error', error)
      else if (!this.routed.isLent) evict()
      process.nextTick(() => this.emit('end'))
    }
    const drain = (): void => void this.emit('drain')
    this.routed = new RoutedClient(router, { adopt: (connection) => this.#adopt(connection), lose, drain }, limit)
    for (const name of ['processID', 'secretKey']) {
      Object.defineProperty(this, name, { get: () => Reflect.get(this.routed.onPrimary?.client ?? {}, name) ?? null })
    }
  }

  connect(callback?: Callback): Promise<this> | undefined {
    const error = this.#isConnected ? new Error('This client belongs to a pool, and is connected already.') : null
    this.#isConnected = true
    if (callback === undefined) return error === null ? Promise.resolve(this) : Promise.reject(error)
    process.nextTick(callback, error, this)
    return undefined
  }

  query(given: string | Config | Submittable, second?: unknown, third?: unknown): unknown {
    if (given === null || given === undefined) throw new TypeError('Client was passed a null or undefined query')
    const values = typeof second === 'function' ? undefined : second
    const last = third ?? (typeof second === 'function' ? second : undefined)
    if (typeof given === 'object' && 'submit' in given && typeof given.submit === 'function') {
      if (last !== undefined) given.callback ??= last as Callback
      this.routed.submit(streamJob(this.#router, given, this.connection))
      return given
    }
    const config = given as string | Config
    const callback = last ?? (typeof config === 'object' ? config.callback : undefined)
    if (typeof callback === 'function') return this.#send(config, values, callback as Callback)
    if (callback) throw new TypeError('callback is not a function')
    return new Promise((resolve, reject) => {
      this.#send(config, values, (error, result) => (error ? reject(error) : resolve(result)))
    }).catch(withCallersStack)
  }

  end(callback?: () => void): Promise<void> | undefined {
    const wasSound = this._queryable && !this._ending
    this._ending = true
    const ended = this.routed.close(new Error('Connection terminated')).then(() => void (wasSound && this.emit('end')))
    // The pool calls this as it lets a client go.
    this.#limit.admit()
    if (callback === undefined) return ended
    void ended.then(callback)
    return undefined
  }

  override setTypeParser(...parser: unknown[]): void {
    super.setTypeParser(...parser)
    this.#parsers.set(parser.slice(0, -1).join(), parser)
    for (const { client } of this.routed.all) (client as unknown as Client).setTypeParser(...parser)
  }

  getTransactionStatus(): string {
    return this.routed.answered?.status ?? 'I'
  }

  /** Early versions of pg 8 have neither. The pool calls this each time that it lends the client. */
  ref(): void {
    if (!this.#isUnreferenced) return
    this.#isUnreferenced = false
    for (const { client } of this.routed.all) (client as unknown as Partial<this>).ref?.()
  }

  unref(): void {
    this.#isUnreferenced = true
    for (const { client } of this.routed.all) (client as unknown as Partial<this>).unref?.()
  }

  #send(given: string | Config, values: unknown, callback: Callback): void {
    if (this._ending || !this._queryable) {
      const state = this._queryable ? 'was closed' : 'has encountered a connection error'
      process.nextTick(callback, new Error(`Client ${state} and is not queryable`))
      return
    }
    const own = (values || (typeof given === 'object' ? given.values : undefined)) as unknown[] | undefined
    const parameters = Array.isArray(own) ? snapshotOf(own) : own
    if (typeof given !== 'object') {
      this.routed.submit(queryJob(this.#router, given, parameters, callback))
      return
    }
    // Tagged templates give these through getters.
    const { name, text = this.#prepared.get(name ?? '') as string } = given
    const config = { ...given, name, text, values: undefined, callback: undefined }
    // The next statement may use the name before this one is answered.
    if (name && !this.#prepared.has(name)) this.#prepared.set(name, text)
    const done: Callback = (error, result) => {
      if (name && !error) this.#prepared.set(name, text)
      callback(error, result)
    }
    this.routed.submit(queryJob(this.#router, config, parameters, done))
  }

  #adopt({ client }: PgConnection): void {
    for (const parser of this.#parsers.values()) (client as unknown as Client).setTypeParser(...parser)
    client.on('notice', (notice) => this.emit('notice', notice))
    client.on('notification', (message) => this.emit('notification', message))
  }
}

/** The stack of an error from a socket says nothing of who asked. */
export function withCallersStack(error: unknown): never {
  if (error instanceof Error) Error.captureStackTrace(error)
  throw error
}
