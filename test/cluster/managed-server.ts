import { ADMIN, APP, urlOf } from './accounts'
import type { Engine } from './engine'
import type { ReservedPort } from './system/ports'
import type { Row, Server } from './types'
import { waitFor } from './wait-for'

export class ManagedServer implements Server {
  readonly port: number
  readonly url: string
  readonly adminUrl: string
  readonly #engine: Engine
  readonly #reserved: ReservedPort
  #upstream: ManagedServer | undefined
  #frozen = false
  #removed = false
  #lastChange: Promise<unknown> = Promise.resolve()

  constructor(engine: Engine, reserved: ReservedPort) {
    this.#engine = engine
    this.#reserved = reserved
    this.port = reserved.port
    this.url = urlOf(engine.dialect, APP, this.port)
    this.adminUrl = urlOf(engine.dialect, ADMIN, this.port)
  }

  query(sql: string, params?: unknown[]): Promise<Row[]> {
    return this.#engine.query(APP, sql, params)
  }

  adminQuery(sql: string, params?: unknown[]): Promise<Row[]> {
    return this.#engine.query(ADMIN, sql, params)
  }

  pause(): Promise<void> {
    return this.#engine.pause()
  }

  resume(): Promise<void> {
    return this.#engine.resume()
  }

  terminateConnections(): Promise<void> {
    return this.#engine.terminateConnections()
  }

  idleTransactions(): Promise<string[]> {
    return this.#engine.idleTransactions()
  }

  async promote(): Promise<void> {
    await this.#engine.promote()
    this.#upstream = undefined
  }

  setReadOnly(readOnly: boolean): Promise<void> {
    return this.#engine.setReadOnly(readOnly)
  }

  demote(): Promise<void> {
    return this.#change(() => this.#engine.demote())
  }

  detach(): Promise<void> {
    return this.#engine.detach()
  }

  async isBehind(other: ManagedServer): Promise<boolean> {
    return !(await this.#engine.hasReached(await other.#engine.position()))
  }

  async follow(other: Server): Promise<void> {
    const upstream = other as ManagedServer
    await this.#engine.follow(upstream.port, () => upstream.#engine.position())
    this.#upstream = upstream
  }

  kill(): Promise<void> {
    return this.#change(async () => {
      await this.#engine.runtime.kill()
      this.#frozen = false
    })
  }

  shutdown(): Promise<void> {
    return this.#change(() => this.#shutdown())
  }

  freeze(): Promise<void> {
    return this.#change(async () => {
      if (!(await this.#answers())) return
      await this.#engine.runtime.freeze()
      this.#frozen = true
    })
  }

  thaw(): Promise<void> {
    return this.#change(() => this.#thaw())
  }

  restart(): Promise<void> {
    return this.#change(async () => {
      await this.#shutdown()
      await this.#start()
    })
  }

  /** Thaws or starts the server, if it needs that. */
  revive(): Promise<void> {
    return this.#change(async () => {
      await this.#thaw()
      if (!(await this.#engine.runtime.isRunning())) await this.#start()
    })
  }

  remove(): Promise<void> {
    return this.#change(async () => {
      if (this.#removed) return
      this.#removed = true
      await this.#engine.runtime.remove()
      this.#reserved.release()
    })
  }

  async isLiveReplica(): Promise<boolean> {
    return this.#upstream !== undefined && (await this.#answers())
  }

  async catchUp(): Promise<void> {
    const upstream = this.#upstream
    if (!upstream || (await this.#engine.isPaused())) return
    if (!(await upstream.#answers())) {
      throw new Error(`Cannot sync: the primary on port ${upstream.port} is down or frozen. Call heal() instead.`)
    }
    const position = await upstream.#engine.position()
    await this.#waitFor(() => this.#engine.hasReached(position), `to reach ${position}`)
  }

  /** Changes of state take turns, so that a kill cannot land in the middle of a restart. */
  #change(step: () => Promise<void>): Promise<void> {
    const result = this.#lastChange.then(step)
    this.#lastChange = result.catch(() => {})
    return result
  }

  async #answers(): Promise<boolean> {
    return !this.#frozen && (await this.#engine.runtime.isRunning())
  }

  async #thaw(): Promise<void> {
    if (this.#frozen) await this.#engine.runtime.thaw()
    this.#frozen = false
  }

  async #shutdown(): Promise<void> {
    await this.#thaw()
    if (await this.#engine.runtime.isRunning()) await this.#engine.shutdown()
  }

  async #start(): Promise<void> {
    if (this.#removed) throw new Error(`The cluster of port ${this.port} has been stopped. Start a new one.`)
    const { runtime } = this.#engine
    await runtime.start()
    await this.#waitFor(async () => !(await runtime.isRunning()) || (await this.query('SELECT 1')), 'to start')
    if (!(await runtime.isRunning()))
      throw new Error(`The server on port ${this.port} did not start:\n${runtime.log()}`)
  }

  async #waitFor(condition: () => Promise<unknown>, what: string): Promise<void> {
    try {
      await waitFor(condition, `the server on port ${this.port} ${what}`, 45_000)
    } catch (cause) {
      throw new Error(`${(cause as Error).message}. Its log ends:\n${this.#engine.runtime.log()}`, { cause })
    }
  }
}
