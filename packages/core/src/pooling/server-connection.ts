import type { Holder } from '../connections/connection-state.ts'
import { ReadsplitError } from '../errors.ts'
import type { Role } from '../options/options.ts'
import { EMPTY_SCOPE, within } from '../scope/scope.ts'
import { lostError } from '../servers/failure.ts'
import type { Cancel, Instant } from '../time.ts'
import type { DriverConnection, Send, Server } from './driver.ts'

export interface ConnectionOwner<C extends DriverConnection> {
  opened(connection: ServerConnection<C>, driver: C): void
  lost(connection: ServerConnection<C>, error: Error): void
  retired(): void
}

export function closedError(): ReadsplitError {
  return new ReadsplitError('READSPLIT_CLOSED', 'The connection was closed.')
}

export function ownStatement<C extends DriverConnection>(sql: string): Send<C, Awaited<ReturnType<C['rows']>>> {
  return (driver, done) => void driver.rows(sql).then((rows) => done(undefined, rows as never), done)
}

/** One client's connection to one server. */
export class ServerConnection<C extends DriverConnection> implements Holder {
  readonly ask: Holder['ask']
  readonly server: Server<C>
  readonly role: Role
  readonly database: string
  readonly opening: Promise<void>
  driver: C | undefined
  /** The version of its client's settings that it has. */
  version = 0
  usedAt: Instant = 0
  /** A `stuck` connection may still be running a statement that nobody waits for, as after a timeout. */
  activity: 'idle' | 'busy' | 'streaming' | 'stuck' | 'closed' = 'busy'
  /** It has a lock or other state that a new connection would lack, so its client ends with it. */
  isIrreplaceable = false
  isRetired = false
  cancelTimer: Cancel | undefined
  readonly #retire: () => void
  /** When the application ends a client during a read, the router must not take the error for a replica's failure. */
  #endedBy: Error | undefined
  #fail: ((error: Error) => void) | undefined

  constructor(server: Server<C>, owner: ConnectionOwner<C>, ask: Holder['ask']) {
    this.ask = ask
    this.server = server
    this.role = server.pool.plan.role
    this.database = server.pool.plan.database
    this.#retire = () => {
      this.isRetired = true
      owner.retired()
    }
    server.pool.keepers.add(this.#retire)
    // A socket's events run in the scope that opened it, which must not be one request's.
    this.opening = within(EMPTY_SCOPE, () => this.#open(owner))
  }

  get isClosed(): boolean {
    return this.activity === 'closed'
  }

  /** It settles however the connection ends, even if the driver never calls back. */
  send<Result>(send: Send<C, Result>, isStream = false): Promise<Result> {
    return new Promise((resolve, reject) => {
      const driver = this.driver as C
      if (this.isClosed) return reject(lostError())
      this.activity = isStream ? 'streaming' : 'busy'
      this.#fail = reject
      try {
        send(driver, (error, result) => {
          this.#fail = undefined
          if (!this.isClosed) this.activity = !error || driver.isRefusal(error) ? 'idle' : 'stuck'
          if (error) reject(this.#endedBy ?? error)
          else resolve(result as Result)
        })
      } catch (mistake) {
        this.activity = 'idle'
        reject(mistake)
      }
    })
  }

  async close(withClient = false): Promise<void> {
    const { activity } = this
    if (activity === 'closed') return
    this.activity = 'closed'
    if (withClient && this.role === 'replica') this.#endedBy = closedError()
    this.cancelTimer?.()
    this.server.pool.keepers.delete(this.#retire)
    // A write may yet commit, so its caller gets whatever the driver would give it.
    const mayBeWriting = activity === 'busy' && this.role === 'primary'
    await this.driver?.close(activity === 'idle' || mayBeWriting ? activity : 'break')
    this.#fail?.(withClient ? closedError() : lostError())
  }

  async #open(owner: ConnectionOwner<C>): Promise<void> {
    const driver = await this.server.connect((error) => this.isClosed || owner.lost(this, error))
    if (this.isClosed) {
      void driver.close('idle')
      throw closedError()
    }
    this.driver = driver
    owner.opened(this, driver)
  }
}
