import { ConnectionState, type Holder } from '../connections/connection-state.ts'
import type { Router } from '../routing/seam.ts'
import type { Query } from '../servers/server.ts'
import { SESSION_READERS } from '../servers/servers.ts'
import type { ClientLimit } from './client-limit.ts'
import type { DriverConnection, Phase, PooledClient, Send, Server } from './driver.ts'
import { type ConnectionOwner, closedError, ownStatement, ServerConnection } from './server-connection.ts'

/** One client's connections: at most one to each server, each given the client's settings before it is used. */
export class ClientConnections<C extends DriverConnection> implements ConnectionOwner<C> {
  readonly state = new ConnectionState<Send<C>>()
  lastUsed: ServerConnection<C> | undefined
  /** This connection has all of the client's settings, which `lastUsed` may still be getting. */
  lastToAnswer: ServerConnection<C> | undefined
  lastOnPrimary: ServerConnection<C> | undefined
  /** The connection that the borrower has to stay on, as in a transaction or after a write. */
  held: ServerConnection<C> | undefined
  phase: Phase = 'set-up'
  isWorking = false
  isClosed = false
  readonly #byServer = new Map<Server<C>, ServerConnection<C>>()
  readonly #router: Router<Server<C>>
  readonly #client: PooledClient<C>
  readonly #limit: ClientLimit
  #anyRetired = false

  constructor(router: Router<Server<C>>, client: PooledClient<C>, limit: ClientLimit) {
    this.#router = router
    this.#client = client
    this.#limit = limit
  }

  get all(): ServerConnection<C>[] {
    return [...this.#byServer.values()]
  }

  /** The connection to a server, at once if it is ready. */
  to(server: Server<C>): ServerConnection<C> | Promise<ServerConnection<C>> {
    if (this.isClosed) return Promise.reject(closedError())
    const waitingForRoom = this.#limit.countAgain(this)
    if (waitingForRoom !== undefined) return waitingForRoom.then(() => this.to(server))
    this.dropUnusable()
    const connection = this.#byServer.get(server) ?? this.#add(server)
    this.lastUsed = connection
    if (connection.role === 'primary') this.lastOnPrimary = connection
    connection.usedAt = this.#router.clock.now()
    const isReady = connection.driver !== undefined && connection.version === this.state.settings.version
    return isReady ? connection : this.#bringUpToDate(connection)
  }

  /** A statement has to wait for a primary, so the client makes room for others meanwhile. */
  readonly onWait = (): void => {
    for (const connection of this.all) if (!this.#isNeeded(connection)) this.drop(connection)
    if (!this.isClosed && this.all.length === 0) this.#limit.stopCounting(this)
  }

  /** A statement that the router or a timeout gave up on may still be running, and would hold up the next one. */
  dropUnusable(): void {
    const { lastUsed } = this
    if (lastUsed !== undefined && lastUsed.activity !== 'idle' && !this.#isNeeded(lastUsed)) this.drop(lastUsed)
    if (this.#anyRetired) this.#dropRetired()
  }

  /** A client whose state is on a retired connection ends here, so that the next borrower does not count on it. */
  release(): void {
    this.phase = 'idle'
    const losesState = this.#anyRetired && this.all.some((each) => each.isRetired && this.#hasState(each))
    if (losesState || this.#limit.mustEnd(this)) this.#client.lose(closedError(), false)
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
    this.#client.adopt(driver)
    this.#watchIdle(connection)
  }

  /** A connection that nothing depends on is opened again when it is next needed, and nobody is told. */
  lost(connection: ServerConnection<C>, error: Error): void {
    const isIdle = this.phase !== 'lent' && !this.isWorking
    const isFatal = this.#isNeeded(connection) || (isIdle && connection.role === 'primary')
    // If the client has since read elsewhere, a plain client's connection would not have been idle, and timed out.
    const shouldReport = !isIdle || (!connection.isRetired && connection === this.lastUsed)
    connection.activity = 'stuck'
    this.drop(connection)
    if (isFatal) this.#client.lose(error, shouldReport)
  }

  retired(): void {
    this.#anyRetired = true
    if (!this.isWorking) this.#dropRetired()
  }

  drop(connection: ServerConnection<C>): void {
    if (this.#byServer.get(connection.server) === connection) this.#byServer.delete(connection.server)
    this.state.drop(connection)
    void connection.close()
  }

  #add(server: Server<C>): ServerConnection<C> {
    const ask: Holder['ask'] = async (names, code) => {
      await this.#bringUpToDate(connection)
      const query: Query = (sql) => connection.send(ownStatement(sql))
      const report = await SESSION_READERS[this.#router.dialect].read(query, names, code)
      connection.isIrreplaceable ||= code.mayHoldResource
      return report
    }
    const connection: ServerConnection<C> = new ServerConnection(server, this, ask)
    this.#byServer.set(server, connection)
    return connection
  }

  async #bringUpToDate(connection: ServerConnection<C>): Promise<ServerConnection<C>> {
    await connection.opening
    const { settings } = this.state
    const { version } = settings
    try {
      for (const step of settings.since(connection.version, connection.database))
        await connection.send(typeof step === 'string' ? ownStatement(step) : step)
    } catch (error) {
      // A setting that the primary now refuses, such as a role that was dropped, would fail every later statement too.
      if (this.#isNeeded(connection) || (connection.role === 'primary' && connection.driver?.isRefusal(error)))
        this.#client.lose(error, false)
      this.drop(connection)
      throw error
    }
    connection.version = version
    if (!connection.isClosed) connection.activity = 'idle'
    return connection
  }

  /** The pool times its clients, but a busy client can leave one of its connections idle until the server ends it. */
  #watchIdle(connection: ServerConnection<C>): void {
    const { clock } = this.#router
    const idleMs = this.#limit.pool.idleMs()
    if (idleMs <= 0) return
    connection.cancelTimer = clock.after(connection.usedAt + idleMs - clock.now(), () => {
      if (clock.now() - connection.usedAt >= idleMs) {
        const isFree = connection.activity === 'idle' && connection !== this.held
        if (isFree && !this.#hasState(connection) && connection.driver?.inTransaction !== true)
          return this.drop(connection)
        if (isFree && connection.usedAt < (this.lastUsed?.usedAt ?? 0))
          connection.driver?.rows('SELECT 1').catch(() => {})
        connection.usedAt = clock.now()
      }
      this.#watchIdle(connection)
    })
  }

  #hasState(connection: ServerConnection<C>): boolean {
    return connection.isIrreplaceable || this.state.isOnlyOn(connection, this.#router.inspectorOf(connection.database))
  }

  #isNeeded(connection: ServerConnection<C>): boolean {
    return connection === this.held || this.#hasState(connection)
  }

  #dropRetired(): void {
    for (const connection of this.all) {
      const hasState = connection.isRetired && this.#hasState(connection)
      const isInUse = connection === this.held || connection.driver?.inTransaction === true
      if (!connection.isRetired || isInUse || (hasState && this.phase === 'lent')) continue
      this.drop(connection)
      if (hasState) this.#client.lose(closedError(), false)
    }
    this.#anyRetired = this.all.some(({ isRetired }) => isRetired)
  }
}
