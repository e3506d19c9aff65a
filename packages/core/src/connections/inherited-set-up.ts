import { processWide } from '../process-wide.ts'
import { now } from '../time.ts'
import { watchStatements } from './statement-errors.ts'

type Method = (this: unknown, ...args: unknown[]) => unknown

/** The slice of any driver's pool that is used here. */
export interface EventfulPool {
  on(event: string, listener: Method): this
  listeners(event: string): readonly unknown[]
  listenerCount(event: string): number
}

/** How one driver's pool lets an application prepare its connections. */
export interface PoolHooks {
  /** The pool's events whose listeners are given a connection. */
  readonly events: readonly string[]
  /** If the application wraps one of these methods, the wrapper cannot be repeated: it calls its own pool. */
  readonly methods: readonly string[]
  /** Whether the server refused the statement, on a connection that is still sound. */
  isRefusal(error: unknown): boolean
  /** Breaks the connection, which fails whatever is queued on it. */
  discard(connection: object): void
}

const wrapped = processWide('wrapped-methods', () => new WeakMap<object, unknown>())

/** Marks readsplit's listener, or its wrapper of the method `inner`, so that it is not taken for the application's. */
export function markAsOurs<Code extends object>(code: Code, inner?: unknown): Code {
  wrapped.set(code, withoutOwnWrapper(inner))
  return code
}

export function withoutOwnWrapper<Inner>(method: Inner): Inner {
  return (wrapped.get(method as object) as Inner | undefined) ?? method
}

export function listenersOfApplication(pool: Pick<EventfulPool, 'listeners'> | undefined, event: string): Method[] {
  return ((pool?.listeners(event) ?? []) as Method[]).filter((listener) => !wrapped.has(listener))
}

/** Set-up may fail only because a lagging replica lacks a new role or schema, so it is tried again after this. */
const REFUSAL_LASTS_MS = 30_000

/** Repeats on one of our pools what the application does to the connections of its own. */
export class InheritedSetUp {
  readonly #hooks: PoolHooks
  readonly #applicationPool: () => EventfulPool | undefined
  #driverMethods: readonly { readonly name: string; readonly method: unknown }[] = []
  #refusedUntil = 0

  /** `theirs` gives the application's pool, which may be replaced or not exist yet. */
  constructor(hooks: PoolHooks, theirs: () => EventfulPool | undefined) {
    this.#hooks = hooks
    this.#applicationPool = theirs
  }

  /** Why the application's set-up cannot be repeated on this pool, or `undefined` if it can. */
  get problem(): string | undefined {
    if (this.#refusedUntil > 0 && now() < this.#refusedUntil)
      return 'a listener or hook of the pool failed on a replica'
    const pool = this.#applicationPool() as Record<string, unknown> | undefined
    if (pool === undefined) return undefined
    for (const { name, method } of this.#driverMethods)
      if (pool[name] !== method && withoutOwnWrapper(pool[name]) !== method) return `the pool's ${name}() is wrapped`
    return undefined
  }

  /**
   * Records the driver's own methods from an untouched pool, `plain`. One that a tracer wraps on every new pool is left
   * out, since our pools get that wrapper too.
   */
  compareWith(plain: object, prototype: object = Object.getPrototypeOf(plain)): void {
    const methods = this.#hooks.methods.map((name) => ({ name, method: withoutOwnWrapper(Reflect.get(plain, name)) }))
    this.#driverMethods = methods.filter(({ name, method }) => method === Reflect.get(prototype, name))
  }

  /** The application may add a listener later, so its listeners are looked up each time that an event fires. */
  repeatOn(pool: EventfulPool, isReplica: boolean): void {
    for (const event of this.#hooks.events) {
      pool.on(event, (...args) => {
        const theirs = this.#applicationPool()
        if (!theirs?.listenerCount(event)) return
        for (const listener of listenersOfApplication(theirs, event)) {
          if (isReplica) this.#runListener(args.at(-1) as object, () => listener.apply(pool, args))
          else listener.apply(pool, args)
        }
      })
    }
  }

  // A listener that was written for a primary may LISTEN or write, and seldom expects that to fail.
  #runListener(connection: object, prepare: () => unknown): void {
    const onError = (error: unknown): void => this.fail(connection, error)
    const outer = watchStatements(connection, { onError, hides: true })
    try {
      const result = prepare()
      if (result instanceof Promise) result.catch(onError)
    } catch (error) {
      this.fail(connection, error, true)
    } finally {
      watchStatements(connection, outer)
    }
  }

  /** Ends a connection whose set-up has failed. After a refusal, reads keep to the primary for a while. */
  fail(connection: object, error: unknown, lasting = this.#hooks.isRefusal(error)): void {
    if (lasting) this.#refusedUntil = now() + REFUSAL_LASTS_MS
    this.#hooks.discard(connection)
  }
}
