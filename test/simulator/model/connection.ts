import type { Owner } from '../loop.ts'
import type { Address, Cluster, Weather } from './cluster.ts'
import type { Server } from './server.ts'

// Not instances of Error, whose stack traces would take most of a run's time.
const REFUSED = { code: 'ECONNREFUSED' }
const RESET = { code: 'ECONNRESET' }
export const READ_ONLY = { code: '25006', severity: 'ERROR', errno: 1290 }

/** It stays with the server that its address led to when it was opened. */
export class Connection {
  readonly server: Server
  /** Why it cannot be used. */
  error: object | undefined
  /** Called when its process learns that it has been cut. */
  onCut: ((error: object) => void) | undefined
  readonly #cluster: Cluster
  readonly #owner: Owner
  readonly #waiting = new Set<(error: object) => void>()

  constructor(cluster: Cluster, address: Address, owner: Owner) {
    this.#cluster = cluster
    this.#owner = owner
    this.server = address.server
    if (this.server.up) this.server.connections.add(this)
    else this.error = REFUSED
  }

  /** Has the server do `work`, and brings back its result, or what it throws. */
  send<T>(
    work: (server: Server) => T,
    resolve: (result: T) => void,
    reject: (error: object) => void,
    weather?: Weather,
  ) {
    const { loop, chance, longestAnswerMs } = this.#cluster
    const { server } = this
    if (weather?.kind === 'refused') this.cut()
    if (this.error !== undefined) return void loop.after(0.2, () => reject(this.error!), this.#owner)
    this.#waiting.add(reject)
    const arrive = () => {
      if (this.error !== undefined || weather?.kind === 'lost') return
      if (server.backlog !== undefined) return void server.backlog.push(arrive)
      let deliver: () => void
      try {
        const result = work(server)
        deliver = () => this.#waiting.delete(reject) && resolve(result)
      } catch (error) {
        deliver = () => this.#waiting.delete(reject) && reject(error as object)
      }
      loop.after(
        chance.between(0.2, longestAnswerMs) + (weather?.kind === 'late' ? weather.ms : 0),
        deliver,
        this.#owner,
      )
    }
    // Most arrive at once, which halves the tasks in a run.
    if (weather?.kind === 'slow') loop.after(weather.ms, arrive)
    else if (chance.oneIn(5)) loop.after(chance.between(0.1, longestAnswerMs), arrive)
    else arrive()
  }

  /** A reply that is already on its way may still arrive. */
  cut(afterMs = 1): void {
    this.error ??= RESET
    this.server.connections.delete(this)
    const { loop, chance } = this.#cluster
    const { onCut } = this
    this.onCut = undefined
    // Drivers differ in whether the connection's listener or the statement hears first.
    if (onCut !== undefined) loop.after(afterMs * chance.pick([0.9, 1.1]), () => onCut(RESET), this.#owner)
    for (const reject of this.#waiting) {
      loop.after(afterMs, () => this.#waiting.delete(reject) && reject(RESET), this.#owner)
    }
  }
}
