import { ConnectionState, type Holder } from '../connections/connection-state.ts'
import type { Router } from '../routing/seam.ts'
import { SESSION_READERS } from '../servers/servers.ts'
import type { ClientLimit } from './client-limit.ts'
import type { DriverConnection, Facade, Send, Server } from './driver.ts'
import { type ConnectionOwner, closedError, ServerConnection, sending } from './server-connection.ts'

export type Connection<C extends DriverConnection> = ServerConnection<C> & Holder

/** One client's connections: at most one to each server, each given the client's settings before it is used. */
export class ClientConnections<C extends DriverConnection> implements ConnectionOwner<C> {
  readonly state = new ConnectionState<Send<C>>()
  /** The one that was used last. */
  current: Connection<C> | undefined
  /** The one that answered last. It has all of the client's settings, which `current` may still be getting. */
  answered: Connection<C> | undefined
  lastOnPrimary: Connection<C> | undefined
  /** The one that the borrower has to stay on. */
  held: Connection<C> | undefined
  isLent = false
  isWorking = false
  isClosed = false
  readonly #byServer = new Map<Server<C>, Connection<C>>()
  readonly #router: Router<Server<C>>
  readonly #facade: Facade<C>
  readonly #limit: ClientLimit
  #anyRetired = false

  constructor(router: Router<Server<C>>, facade: Facade<C>, limit: ClientLimit) {
    this.#router = router
    this.#facade = facade
    this.#limit = limit
  }

  get all(): Connection<C>[] {
    return [...this.#byServer.values()]
  }

  /** The connection to a server, at once if it is ready. */
  to(server: Server<C>): Connection<C> | Promise<Connection<C>> {
    if (this.isClosed) return Promise.reject(closedError())
    const steppingIn = this.#limit.stepIn(this)
    if (steppingIn !== undefined) return steppingIn.then(() => this.to(server))
    this.tidy()
    const connection = this.#byServer.get(server) ?? this.#add(server)
    this.current = connection
    if (connection.role === 'primary') this.lastOnPrimary = connection
    connection.usedAt = this.#router.clock.now()
    const isReady = connection.driver !== undefined && connection.version === this.state.settings.version
    return isReady ? connection : this.#prepare(connection)
  }

  /** While its statement waits for a primary. */
  readonly stepOut = (): void => {
    for (const connection of this.all) if (!this.#isNeeded(connection)) this.drop(connection)
    if (!this.isClosed) this.#limit.stepOut(this)
  }

  /** What the router or a timeout gave up on may still run, and would hold up the next statement. */
  tidy(): void {
    const { current } = this
    if (current !== undefined && current.activity !== 'idle' && !this.#isNeeded(current)) this.drop(current)
    if (this.#anyRetired) this.#dropRetired()
  }

  /** As the client goes back to its pool. */
  giveBack(): void {
    this.isLent = false
    const isSpoilt = this.#anyRetired && this.all.some((each) => each.isRetired && this.#hasState(each))
    if (isSpoilt || this.#limit.mustEnd(this)) this.#facade.lose(closedError(), false)
  }

  /** Only the primary is waited for: a replica that has frozen must not hold the pool up. */
  async close(): Promise<void> {
    const { all } = this
    this.isClosed = true
    this.#byServer.clear()
    this.#limit.forget(this)
    await Promise.all(all.map((each) => (each.role === 'primary' ? each.close(true) : void each.close(true))))
  }

  opened(connection: ServerConnection<C>, driver: C): void {
    this.#facade.adopt(driver)
    this.#watchIdle(connection as Connection<C>)
  }

  /** A connection that nothing depends on is opened again when it is next needed, and nobody is told. */
  lost(lost: ServerConnection<C>, error: Error): void {
    const connection = lost as Connection<C>
    const isIdle = !this.isLent && !this.isWorking
    const isFatal = this.#isNeeded(connection) || (isIdle && connection.role === 'primary')
    // A plain client that had gone on reading would not have been idle for the server to end it.
    const isNews = !isIdle || (!connection.isRetired && connection === this.current)
    connection.activity = 'stuck'
    this.drop(connection)
    if (isFatal) this.#facade.lose(error, isNews)
  }

  retired(): void {
    this.#anyRetired = true
    if (!this.isWorking) this.#dropRetired()
  }

  drop(connection: Connection<C>): void {
    if (this.#byServer.get(connection.server) === connection) this.#byServer.delete(connection.server)
    this.state.drop(connection)
    void connection.close()
  }

  #add(server: Server<C>): Connection<C> {
    const ask: Holder['ask'] = async (names, code) => {
      await this.#prepare(connection)
      const report = await SESSION_READERS[this.#router.dialect].read(
        (sql) => connection.send(sending(sql)),
        names,
        code,
      )
      connection.isIrreplaceable ||= code.mayHoldResource
      return report
    }
    const connection: Connection<C> = Object.assign(new ServerConnection(server, this), { ask })
    this.#byServer.set(server, connection)
    return connection
  }

  async #prepare(connection: Connection<C>): Promise<Connection<C>> {
    await connection.opening
    const { settings } = this.state
    const { version } = settings
    try {
      for (const step of settings.since(connection.version, connection.database))
        await connection.send(typeof step === 'string' ? sending(step) : step)
    } catch (error) {
      // What the primary now refuses, such as a role that has been dropped, would fail every later statement too.
      if (this.#isNeeded(connection) || (connection.role === 'primary' && connection.driver?.isRefusal(error)))
        this.#facade.lose(error, false)
      this.drop(connection)
      throw error
    }
    connection.version = version
    if (!connection.isClosed) connection.activity = 'idle'
    return connection
  }

  /** The pool times its clients, but a busy client can leave one of its connections idle until the server ends it. */
  #watchIdle(connection: Connection<C>): void {
    const { clock } = this.#router
    const idleMs = this.#limit.lender.idleMs()
    if (idleMs <= 0) return
    connection.cancelTimer = clock.after(connection.usedAt + idleMs - clock.now(), () => {
      if (clock.now() - connection.usedAt >= idleMs) {
        const isFree = connection.activity === 'idle' && connection !== this.held
        if (isFree && !this.#hasState(connection) && connection.driver?.inTransaction !== true)
          return this.drop(connection)
        if (isFree && connection.usedAt < (this.current?.usedAt ?? 0))
          connection.driver?.rows('SELECT 1').catch(() => {})
        connection.usedAt = clock.now()
      }
      this.#watchIdle(connection)
    })
  }

  #hasState(connection: Connection<C>): boolean {
    return connection.isIrreplaceable || this.state.isOnlyOn(connection, this.#router.inspectorOf(connection.database))
  }

  #isNeeded(connection: Connection<C>): boolean {
    return connection === this.held || this.#hasState(connection)
  }

  #dropRetired(): void {
    for (const connection of this.all) {
      const hasState = connection.isRetired && this.#hasState(connection)
      if (!connection.isRetired || connection === this.held || (hasState && this.isLent)) continue
      this.drop(connection)
      if (hasState) this.#facade.lose(closedError(), false)
    }
    this.#anyRetired = this.all.some(({ isRetired }) => isRetired)
  }
}
