import type { Cancel, Clock } from '../../../packages/core/src/time.ts'
import type { PoolOptions } from '../history.ts'

export interface Lent {
  lend(): void
  release(): void
  end(): void
}

/** A driver's pool, after pg's: it has a limit and a queue, lends the client that came back last, and times idle ones. */
export class Lender<Client extends Lent> {
  readonly #clock: Clock
  readonly #options: PoolOptions
  readonly #create: () => Client
  readonly #clients = new Set<Client>()
  readonly #lost = new Set<Client>()
  readonly #idle = new Map<Client, Cancel | undefined>()
  readonly #queue: ((client: Client) => void)[] = []
  #limit: number

  constructor(clock: Clock, options: PoolOptions, create: () => Client) {
    this.#clock = clock
    this.#options = options
    this.#create = create
    this.#limit = options.limit
  }

  /** Each is 0 in a pool that nobody is using. */
  get outstanding(): Record<string, number> {
    return {
      'clients lent': this.#clients.size - this.#idle.size,
      'borrowers queued': this.#queue.length,
      'places added to its limit': this.#limit - this.#options.limit,
    }
  }

  borrow(): Promise<Client> {
    return new Promise((resolve) => {
      this.#queue.push(resolve)
      this.#serve()
    })
  }

  giveBack(client: Client, destroys: boolean): void {
    const { idleMs } = this.#options
    client.release()
    if (destroys || this.#lost.has(client)) this.#remove(client)
    else this.#idle.set(client, idleMs > 0 ? this.#clock.after(idleMs, () => this.#remove(client)) : undefined)
    this.#serve()
  }

  /** One that is lent keeps its place until it comes back. */
  lose(client: Client): void {
    this.#lost.add(client)
    if (this.#idle.has(client)) this.#remove(client)
  }

  end(): void {
    for (const client of this.#clients) this.#remove(client)
  }

  idleMs(): number {
    return this.#options.idleMs
  }

  hasRoom(): boolean {
    return this.#clients.size < this.#limit
  }

  resize(by: number): void {
    this.#limit += by
    if (by > 0) this.#serve()
  }

  endIdleClient(): boolean {
    const [client] = this.#idle.keys()
    if (client !== undefined) this.#remove(client)
    return client !== undefined
  }

  #serve(): void {
    while (this.#queue.length > 0 && (this.#idle.size > 0 || this.hasRoom())) {
      const client = [...this.#idle.keys()].at(-1) ?? this.#create()
      this.#endIdling(client)
      this.#clients.add(client)
      client.lend()
      this.#queue.shift()!(client)
    }
  }

  #remove(client: Client): void {
    this.#endIdling(client)
    this.#clients.delete(client)
    client.end()
  }

  #endIdling(client: Client): void {
    this.#idle.get(client)?.()
    this.#idle.delete(client)
  }
}
