import type { Lender } from './driver.ts'

/**
 * A client that waits for a primary steps out of its pool's limit, or a few such clients would keep every read from the
 * replicas. It steps in again before it connects, so that the new primary gets no more connections than the limit.
 */
export class ClientLimit {
  readonly lender: Lender
  /** Each client that has stepped out, and what wakes it if it is waiting to step in. */
  readonly #outside = new Map<object, (() => void)[]>()

  constructor(lender: Lender) {
    this.lender = lender
  }

  /** Whether a client that comes back has to end, to make room. */
  mustEnd(client: object): boolean {
    return this.#outside.size > 0 && (this.#outside.has(client) || this.#next !== undefined)
  }

  stepOut(client: object): void {
    if (this.#outside.has(client)) return
    this.#outside.set(client, [])
    this.lender.resize(1)
  }

  /** `undefined` for a client that is within the limit. */
  stepIn(client: object): Promise<void> | undefined {
    const waiting = this.#outside.get(client)
    return waiting && new Promise((resolve) => waiting.push(resolve) && this.admit())
  }

  /** For a client that has ended, or that has stepped in. */
  forget(client: object): void {
    const waiting = this.#outside.get(client)
    if (this.#outside.delete(client)) this.lender.resize(-1)
    for (const wake of waiting ?? []) wake()
  }

  admit(): void {
    for (let client = this.#next; client !== undefined; client = this.#next) {
      if (this.lender.hasRoom()) this.forget(client)
      else if (!this.lender.endIdleClient()) return
    }
  }

  get #next(): object | undefined {
    for (const [client, waiting] of this.#outside) if (waiting.length > 0) return client
    return undefined
  }
}
