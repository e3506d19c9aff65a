import type { DriverPool } from './driver.ts'

/**
 * With the primary down, a few waiting writes could fill a pool and keep every read from the replicas. So a client that
 * waits is not counted. It is counted again before it connects, so that a new primary gets no more than the limit.
 */
export class ClientLimit {
  readonly pool: DriverPool
  /** The clients that are not counted. Each has a list of callbacks, which is empty until it asks to be counted. */
  readonly #uncounted = new Map<object, (() => void)[]>()

  constructor(pool: DriverPool) {
    this.pool = pool
  }

  /** Whether a client that is released has to end, because it is over the limit or another needs its place. */
  mustEnd(client: object): boolean {
    return this.#uncounted.size > 0 && (this.#uncounted.has(client) || this.#nextWaiting !== undefined)
  }

  stopCounting(client: object): void {
    if (this.#uncounted.has(client)) return
    this.#uncounted.set(client, [])
    this.pool.resize(1)
  }

  /** Resolves once there is room for the client. Returns `undefined` for a client that is counted already. */
  countAgain(client: object): Promise<void> | undefined {
    const waiting = this.#uncounted.get(client)
    return waiting && new Promise((resolve) => waiting.push(resolve) && this.admitWaiting())
  }

  /** Takes back the extra place of a client that has ended, or that has been admitted. */
  forget(client: object): void {
    const waiting = this.#uncounted.get(client)
    if (this.#uncounted.delete(client)) this.pool.resize(-1)
    for (const wake of waiting ?? []) wake()
  }

  admitWaiting(): void {
    for (let client = this.#nextWaiting; client !== undefined; client = this.#nextWaiting) {
      if (this.pool.hasRoom()) this.forget(client)
      else if (!this.pool.endIdleClient()) return
    }
  }

  get #nextWaiting(): object | undefined {
    for (const [client, waiting] of this.#uncounted) if (waiting.length > 0) return client
    return undefined
  }
}
