import type { Router } from '@readsplit/core'
import { type ClientLimit, RoutedClient, type Server } from '@readsplit/core/pooling'
import type pg from 'pg'
import { copyOfConfig, type PgConfig } from '../config.ts'
import type { PgClient, PgPool } from '../types.ts'
import type { PgConnection } from './driver-connection.ts'
import { type Callback, queryJob, type Submittable, streamJob } from './jobs.ts'

type Config = pg.QueryConfig & { readonly callback?: unknown }

/** The parts of pg's client that are inherited. `ReplicatedPool` checks that the private ones are there. */
interface Client extends NodeJS.EventEmitter {
  readonly connection: unknown
  /** The pool ends a client that comes back with this false. */
  _queryable: boolean
  readonly _types: object
}

/** The class that a `ReplicatedPool` lends: the pool's own, but it never connects, and queries go to a `RoutedClient`. */
export function pooledClientClass(
  pool: Required<PgPool>,
  router: Router<Server<PgConnection>>,
  limit: ClientLimit,
): new (
  config: PgConfig,
) => object {
  const Base = pool.Client as unknown as new (config: PgConfig) => Client
  class Pooled extends Base {
    readonly routed: RoutedClient<PgConnection>
    /** A named statement can be run by its name alone, also on a server that has yet to see its text. */
    readonly #named = new Map<string, { readonly text: string; readonly hasRun: boolean }>()
    #state: 'new' | 'connected' | 'was closed' | 'has encountered a connection error' = 'new'
    #isUnreferenced = false

    constructor(config: PgConfig) {
      super({ ...copyOfConfig(config), stream: undefined })
      const adopt = ({ client }: PgConnection): void => {
        // The two clients then share their tables of parsers, so `setTypeParser` reaches every server.
        Object.assign((client as unknown as Client)._types, this._types)
        for (const event of ['notice', 'notification']) client.on(event as 'notice', (it) => this.emit(event, it))
      }
      const lose = (error: unknown, shouldReport: boolean): void => {
        this.#state = 'has encountered a connection error'
        this._queryable = false
        // While a client is idle, the pool listens for its errors, and removes it.
        if (shouldReport && this.listenerCount('error') > 0) this.emit('error', error)
        else if (this.routed.phase !== 'lent') pool._remove(this as unknown as PgClient)
        process.nextTick(() => this.emit('end'))
      }
      this.routed = new RoutedClient(router, { adopt, lose, drain: () => void this.emit('drain') }, limit)
      for (const name of ['processID', 'secretKey', 'connection', 'activeQuery']) {
        const { value = null } = Object.getOwnPropertyDescriptor(this, name) ?? {}
        Object.defineProperty(this, name, {
          get: () => Reflect.get(this.routed.onPrimary?.client ?? {}, name) ?? value,
        })
      }
    }

    connect(callback?: Callback): Promise<unknown> | undefined {
      if (callback === undefined) return promised(pool.Promise, (done) => this.connect(done))
      if (this.#state !== 'new')
        return void process.nextTick(
          callback,
          new Error('Client has already been connected. You cannot reuse a client.'),
        )
      this.#state = 'connected'
      return void process.nextTick(callback, null, this)
    }

    query(given: string | Config | Submittable, second?: unknown, third?: unknown): unknown {
      if (given === null || given === undefined) throw new TypeError('Client was passed a null or undefined query')
      const values = typeof second === 'function' ? undefined : second
      const last = third ?? (typeof second === 'function' ? second : undefined)
      if (typeof given === 'object' && 'submit' in given && typeof given.submit === 'function') {
        if (last !== undefined) given.callback ??= last as Callback
        this.routed.submit(streamJob(router, given, this.connection))
        return given
      }
      const config = given as string | Config
      const callback = last ?? (typeof config === 'object' ? config.callback : undefined)
      if (typeof callback === 'function') return this.#send(config, values, callback as Callback)
      if (callback) throw new TypeError('callback is not a function')
      return promised(pool.Promise, (done) => this.#send(config, values, done))
    }

    end(callback?: () => void): Promise<unknown> | undefined {
      if (callback === undefined) return new pool.Promise<void>((resolve) => this.end(resolve))
      const wasOpen = this._queryable
      if (wasOpen) this.#state = 'was closed'
      this._queryable = false
      void this.routed.close(new Error('Connection terminated')).then(() => {
        if (wasOpen) this.emit('end')
        callback()
      })
      // The pool ends each client that it removes, which makes room.
      return void limit.admitWaiting()
    }

    getTransactionStatus(): string {
      return this.routed.lastToAnswer?.status ?? 'I'
    }

    /** The pool calls this each time that it lends the client. */
    ref(): void {
      if (this.#isUnreferenced) for (const { client } of this.routed.all) (client as unknown as this).ref()
      this.#isUnreferenced = false
    }

    unref(): void {
      this.#isUnreferenced = true
      for (const { client } of this.routed.all) (client as unknown as this).unref()
    }

    #send(given: string | Config, values: unknown, callback: Callback): void {
      if (!this._queryable)
        return void process.nextTick(callback, new Error(`Client ${this.#state} and is not queryable`))
      if (typeof given !== 'object') return void this.routed.submit(queryJob(router, given, values, callback))
      // Tagged templates give the name, text and values through getters, which a spread would miss.
      const { name } = given
      const known = name ? this.#named.get(name) : undefined
      const { text = known?.text as string } = given
      // pg refuses this only on a connection that has seen the name, and the next one may not have.
      if (known?.hasRun && text && text !== known.text) {
        const message = `Prepared statements must be unique - '${name}' was used for a different statement`
        return void process.nextTick(callback, new Error(message))
      }
      if (name && !known?.hasRun) this.#named.set(name, { text, hasRun: false })
      const done: Callback = (error, result) => {
        if (name && !error && !known?.hasRun) this.#named.set(name, { text, hasRun: true })
        callback(error, result)
      }
      const config = { ...given, name, text, values: undefined, callback: undefined }
      this.routed.submit(queryJob(router, config, values || given.values, done))
    }
  }
  return Object.defineProperty(Pooled, 'name', { value: Base.name })
}

/** An error that comes from a socket has no caller in its stack, so it is given one, as pg does. */
function promised(PromiseClass: PromiseConstructor, start: (done: Callback) => void): Promise<unknown> {
  return new PromiseClass((resolve, reject) =>
    start((error, result) => (error ? reject(error) : resolve(result))),
  ).catch((error) => {
    if (error instanceof Error) Error.captureStackTrace(error)
    throw error
  })
}
