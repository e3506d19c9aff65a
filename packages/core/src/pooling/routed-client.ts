import type { Router } from '../routing/seam.ts'
import { currentScope, within } from '../scope/scope.ts'
import { ClientConnections } from './client-connections.ts'
import type { ClientLimit } from './client-limit.ts'
import { Dispatcher } from './dispatcher.ts'
import type { DriverConnection, Job, Phase, PooledClient, Send, Server } from './driver.ts'
import { closedError } from './server-connection.ts'

/** The queue behind each client that a routing pool lends. Like a connection, it runs one statement at a time. */
export class RoutedClient<C extends DriverConnection> {
  readonly #connections: ClientConnections<C>
  readonly #dispatcher: Dispatcher<C>
  readonly #client: PooledClient<C>
  readonly #drain = (): void => this.#client.drain?.()
  readonly #waiting: (() => void)[] = []
  /** Once the client has ended, every statement fails with this error. */
  #lost: unknown
  #closing: Promise<void> | undefined

  constructor(router: Router<Server<C>>, client: PooledClient<C>, limit: ClientLimit) {
    this.#client = client
    this.#connections = new ClientConnections(router, { ...client, lose: (...args) => this.#lose(...args) }, limit)
    this.#dispatcher = new Dispatcher(router, this.#connections)
  }

  get phase(): Phase {
    return this.#connections.phase
  }

  get all(): C[] {
    return this.#connections.all.flatMap(({ driver }) => driver ?? [])
  }

  get lastToAnswer(): C | undefined {
    return this.#connections.lastToAnswer?.driver
  }

  /** Libraries cancel a statement by sending an id to the primary, where a replica's id would be someone else's. */
  get onPrimary(): C | undefined {
    const { lastOnPrimary: connection, isClosed } = this.#connections
    return isClosed || !connection?.isClosed ? connection?.driver : undefined
  }

  lend(): void {
    this.#connections.phase = 'lent'
  }

  release(): void {
    this.#connections.release()
    this.#inTurn(() => {
      this.#dispatcher.endLoan()
      this.#next()
    })
  }

  submit<Result>(job: Job<C, Result>): void {
    const { phase } = this.#connections
    const scope = currentScope()
    this.#inTurn(() => within(scope, () => this.#start(job, phase)))
  }

  /** MySQL's reset of a connection, which keeps its user and its database. */
  reset(reset: Send<C>, done: (error: unknown) => void): void {
    const { state } = this.#connections
    const scope = currentScope()
    this.#inTurn(async () => {
      let failure = this.#lost
      const before = state.settings.size
      state.noteReset(reset)
      for (const connection of this.#connections.all) {
        connection.isIrreplaceable = false
        if (connection.role === 'primary') await connection.send(reset).catch((error) => (failure = error))
        // A replica that has frozen must not hold this up, so those that have nothing to undo are left alone.
        else if (state.settings.size < before || connection.driver?.inTransaction) this.#connections.drop(connection)
      }
      this.#dispatcher.closeSession()
      within(scope, () => process.nextTick(done, failure))
      this.#next()
    })
  }

  /** The statements that have not been sent yet fail with `error`. */
  close(error: unknown = closedError()): Promise<void> {
    this.#lost ??= error
    this.#closing ??= this.#connections.close()
    if (!this.#connections.isWorking) this.#dispatcher.closeSession()
    return this.#closing
  }

  closeWhenDone(): Promise<void> {
    return new Promise((resolve) => {
      this.#inTurn(() => {
        resolve(this.close())
        this.#next()
      })
    })
  }

  #inTurn(start: () => void): void {
    if (this.#connections.isWorking) return void this.#waiting.push(start)
    this.#connections.isWorking = true
    start()
  }

  #next(): void {
    if (this.#lost !== undefined) this.#dispatcher.closeSession()
    else this.#connections.dropUnusable()
    const start = this.#waiting.shift()
    if (start === undefined) this.#connections.isWorking = false
    else start()
  }

  #start<Result>(job: Job<C, Result>, phase: Phase): void {
    const finish = (error: unknown, result?: Result, canGoOn?: boolean): void => {
      const outcome = canGoOn ?? (this.#lost !== undefined || this.#dispatcher.settle(job, phase, error))
      if (outcome instanceof Promise) return void outcome.then((known) => finish(error, result, known))
      if (!outcome) this.#lose(error ?? closedError(), false)
      const wasCutShort =
        this.#lost !== undefined && (error as { code?: unknown } | undefined)?.code === 'READSPLIT_CLOSED'
      callBorrower(() => job.finish(wasCutShort ? this.#lost : error, result))
      this.#next()
      if (!this.#connections.isWorking && this.#lost === undefined) callBorrower(this.#drain)
    }
    let running: Promise<Result>
    try {
      running = this.#lost === undefined ? this.#dispatcher.run(job, phase) : Promise.reject(this.#lost)
    } catch (error) {
      running = Promise.reject(error)
    }
    running.then((result) => finish(undefined, result), finish)
  }

  #lose(error: unknown, shouldReport: boolean): void {
    if (this.#lost !== undefined) return
    void this.close(error)
    this.#client.lose(error, shouldReport)
  }
}

/** If a borrower's callback throws, the error is uncaught, as it is with the driver, and the queue goes on. */
function callBorrower(callBack: () => void): void {
  try {
    callBack()
  } catch (error) {
    process.nextTick(() => {
      throw error
    })
  }
}
