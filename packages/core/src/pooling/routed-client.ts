import type { Router } from '../routing/seam.ts'
import { currentScope, within } from '../scope/scope.ts'
import { DISCARD_ALL } from '../sql/setting-commands.ts'
import { ClientConnections } from './client-connections.ts'
import type { ClientLimit } from './client-limit.ts'
import { Dispatcher, type Phase } from './dispatcher.ts'
import type { DriverConnection, Facade, Job, Send, Server } from './driver.ts'
import { closedError } from './server-connection.ts'

/** What a routing pool lends in place of a connection. Like one, it does what it is given in turn. */
export class RoutedClient<C extends DriverConnection> {
  readonly #connections: ClientConnections<C>
  readonly #dispatcher: Dispatcher<C>
  readonly #facade: Facade<C>
  readonly #drain = (): void => this.#facade.drain?.()
  readonly #waiting: (() => void)[] = []
  #phase: Phase = 'set-up'
  /** Why nothing more runs. */
  #lost: unknown
  #closing: Promise<void> | undefined

  constructor(router: Router<Server<C>>, facade: Facade<C>, limit: ClientLimit) {
    this.#facade = facade
    this.#connections = new ClientConnections(router, { ...facade, lose: (...args) => this.#lose(...args) }, limit)
    this.#dispatcher = new Dispatcher(router, this.#connections)
  }

  get isLent(): boolean {
    return this.#connections.isLent
  }

  get all(): C[] {
    return this.#connections.all.flatMap(({ driver }) => driver ?? [])
  }

  /** The connection that it used last. */
  get current(): C | undefined {
    return this.#connections.current?.driver
  }

  get answered(): C | undefined {
    return this.#connections.answered?.driver
  }

  /** Only this one's id may be shown. A cancellation goes to the primary, where a replica's id is someone else's. */
  get onPrimary(): C | undefined {
    const { lastOnPrimary: connection, isClosed } = this.#connections
    return isClosed || !connection?.isClosed ? connection?.driver : undefined
  }

  lend(): void {
    this.#connections.isLent = true
    this.#phase = 'lent'
  }

  release(): void {
    this.#phase = 'between'
    this.#connections.giveBack()
    this.#inTurn(() => {
      this.#dispatcher.letGo()
      this.#next()
    })
  }

  submit<Result>(job: Job<C, Result>): void {
    const phase = this.#phase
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
      state.settings.keepOnly(({ names }) => names.includes(DISCARD_ALL) || names.join() === 'use')
      state.forget()
      for (const connection of this.#connections.all) {
        connection.isIrreplaceable = false
        if (connection.role === 'primary') await connection.send(reset).catch((error) => (failure = error))
        // A replica that has frozen must not hold this up, so those that have nothing to undo are left alone.
        else if (state.settings.size < before || connection.driver?.inTransaction) this.#connections.drop(connection)
      }
      this.#dispatcher.letGo(true)
      within(scope, () => answer(() => done(failure)))
      this.#next()
    })
  }

  /** Fails whatever it has been given and has not sent, with `error`. */
  close(error: unknown = closedError()): Promise<void> {
    this.#lost ??= error
    this.#closing ??= this.#connections.close()
    if (!this.#connections.isWorking) this.#dispatcher.letGo(true)
    return this.#closing
  }

  /** Closes once it has done what it has been given. */
  finish(error: unknown): Promise<void> {
    return new Promise((resolve) => {
      this.#inTurn(() => {
        resolve(this.close(error))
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
    if (this.#lost !== undefined) this.#dispatcher.letGo(true)
    else this.#connections.tidy()
    const start = this.#waiting.shift()
    if (start === undefined) this.#connections.isWorking = false
    else start()
  }

  #start<Result>(job: Job<C, Result>, phase: Phase): void {
    const finish = (error: unknown, result?: Result, canGoOn?: boolean): void => {
      const outcome = canGoOn ?? (this.#lost !== undefined || this.#dispatcher.settle(job, phase, error))
      if (outcome instanceof Promise) return void outcome.then((known) => finish(error, result, known))
      if (!outcome) this.#lose(error ?? closedError(), false)
      const isOurs = this.#lost !== undefined && (error as { code?: unknown } | undefined)?.code === 'READSPLIT_CLOSED'
      answer(() => job.finish(isOurs ? this.#lost : error, result))
      this.#next()
      if (!this.#connections.isWorking && this.#lost === undefined) answer(this.#drain)
    }
    let running: Promise<Result>
    try {
      running = this.#lost === undefined ? this.#dispatcher.run(job, phase) : Promise.reject(this.#lost)
    } catch (error) {
      running = Promise.reject(error)
    }
    running.then((result) => finish(undefined, result), finish)
  }

  #lose(error: unknown, isNews: boolean): void {
    if (this.#lost !== undefined) return
    void this.close(error)
    this.#facade.lose(error, isNews)
  }
}

/** What a borrower's callback throws is uncaught, as it is with the driver, and leaves the client in order. */
function answer(callBack: () => void): void {
  try {
    callBack()
  } catch (error) {
    process.nextTick(() => {
      throw error
    })
  }
}
