import type { Endpoint } from '../connections/endpoint.ts'
import type { Node } from '../connections/node.ts'
import { ReadsplitError } from '../errors.ts'
import type { Monitor } from '../monitor/monitor.ts'
import { type Failure, isConnectionFailure, wasDemoted } from '../servers/failure.ts'
import { type Instant, NEVER } from '../time.ts'
import type { Context } from './context.ts'

/** The part of a database that its gate needs. */
interface Database<Client> {
  readonly name: string
  readonly context: Context
  readonly monitor: Monitor
  readonly origin: Endpoint<Client>
  readonly primary: Node<Client>
  readonly closings: number
}

/** While a primary turns writes down, its pool gets new connections this often, in case its address has moved. */
const RETIRE_EVERY_MS = 250

/** All that goes to one database's primary passes here. With failover, it waits while no server is known to be that. */
export class PrimaryGate<Client> {
  /** The application has left a pooled connection read-only, so a refused write says nothing of the server. */
  isReadOnlyByChoice = false
  readonly #database: Database<Client>
  /** How many operations that have had to wait are not yet over. */
  delayed = 0
  #waiting = 0
  /** When an operation last failed as it would on a primary that has gone. Only a later probe opens the gate again. */
  #suspectedAt: Instant = NEVER
  #retiredAt: Instant = NEVER

  constructor(database: Database<Client>) {
    this.#database = database
  }

  get isOpen(): boolean {
    const { monitor, context } = this.#database
    return context.settings.failover === undefined || monitor.hasPrimary(context.clock.now(), this.#suspectedAt)
  }

  /** Runs `send` on the primary. If it fails in a way that `didNothing`, and the primary has changed, it runs again. */
  pass<Result>(
    send: (primary: Node<Client>) => Promise<Result>,
    didNothing: (failure: Failure | undefined) => boolean,
    onWait: (() => void) | undefined,
  ): Promise<Result> {
    const { context, primary } = this.#database
    if (context.settings.failover === undefined) return send(primary)
    if (this.isOpen) return this.#sendWithFailover(send, didNothing, onWait)
    this.delayed++
    return this.#sendWithFailover(send, didNothing, onWait).finally(() => this.delayed--)
  }

  /** Resolves once the servers have been asked who is the primary, whatever came of it. It takes a bounded time. */
  async verdict(isEnough = (): boolean => false): Promise<void> {
    const { monitor } = this.#database
    const isOver = (): boolean =>
      this.isOpen || (monitor.topology.leadership.noPrimary?.cause ?? 'asking') !== 'asking' || isEnough()
    if (!isOver()) await monitor.seekPrimary(isOver, 2 * monitor.topology.limits.cycleMs)
  }

  /** Takes note of what a statement on the primary failed with. */
  failed(node: Node<Client>, failure: Failure | undefined): void {
    const { context, monitor, primary } = this.#database
    const at = context.clock.now()
    const isDemoted = wasDemoted(failure) && !this.isReadOnlyByChoice
    if (node !== primary || !(isDemoted || (isConnectionFailure(failure) && failure?.kind !== 'busy'))) return
    this.#suspectedAt = at
    if (isDemoted) monitor.watches.primary.hasRefusedWrites = true
    // The probe's old connection may still work when new ones are refused, or reach another server.
    if (isDemoted || context.settings.failover !== undefined) monitor.watches.primary.probe.reconnectSoon()
    if (!isDemoted || at - this.#retiredAt < RETIRE_EVERY_MS) return
    this.#retiredAt = at
    node.endpoint.retire?.('when-idle')
  }

  get #isPrimaryMisconfigured(): boolean {
    const { monitor, primary } = this.#database
    const { noPrimary, holder } = monitor.topology.leadership
    return holder === undefined && noPrimary?.cause === 'none' && monitor.factsOf(primary).isRefusing
  }

  async #sendWithFailover<Result>(
    send: (primary: Node<Client>) => Promise<Result>,
    didNothing: (failure: Failure | undefined) => boolean,
    onWait: (() => void) | undefined,
  ): Promise<Result> {
    const database = this.#database
    const { context, monitor, closings } = database
    let deadline: Instant | undefined
    let last: { readonly term: number; readonly error: unknown } | undefined
    for (;;) {
      if (last !== undefined) this.#checkOpen(closings)
      if (!this.isOpen) {
        deadline ??= context.clock.now() + (context.settings.failover?.waitMs ?? 0)
        await this.#wait(deadline, closings, onWait)
      }
      const { primary } = database
      const { term } = monitor.topology.leadership
      // The primary has been there all along, so the error is the operation's own.
      if (term === last?.term) throw last.error
      const unprepared = primary.endpoint === database.origin ? undefined : primary.endpoint.unprepared?.()
      if (unprepared !== undefined) throw this.#noPrimary(`${primary.title} has taken over, but ${unprepared}.`)
      try {
        return await send(primary)
      } catch (error) {
        const failure = context.failureOf(error)
        if (isConnectionFailure(failure)) this.failed(primary, failure)
        if (!didNothing(failure)) throw error
        last = { term, error }
      }
    }
  }

  async #wait(deadline: Instant, closings: number, onWait: (() => void) | undefined): Promise<void> {
    const { context, monitor } = this.#database
    const { waitMs, maxWaiting = 0 } = context.settings.failover ?? {}
    // Asking the servers takes a moment after every start, when nothing is wrong and no limit should be felt.
    await this.verdict(() => monitor.factsOf(this.#database.primary).isUnreachable)
    this.#checkOpen(closings)
    // If the primary refuses the login, as for a wrong password, stop waiting and let the driver report it.
    const isOver = (): boolean => this.isOpen || this.#isPrimaryMisconfigured
    if (isOver()) return
    if (this.#waiting >= maxWaiting) {
      throw this.#noPrimary(
        `${monitor.watches.whyNoPrimary} Already ${maxWaiting} operations wait for one (maxWaiting).`,
      )
    }
    this.#waiting++
    onWait?.()
    try {
      do {
        const leftMs = deadline - context.clock.now()
        if (leftMs <= 0) throw this.#noPrimary(`${monitor.watches.whyNoPrimary} This waited ${waitMs} ms (waitMs).`)
        await monitor.seekPrimary(isOver, leftMs)
        this.#checkOpen(closings)
      } while (!isOver())
    } finally {
      this.#waiting--
    }
  }

  // If the application has closed the client, going on would start a monitor and a pool that nothing closes.
  #checkOpen(closings: number): void {
    if (closings === this.#database.closings) return
    throw new ReadsplitError(
      'READSPLIT_CLOSED',
      'The client was closed while this waited for a primary. It did not run.',
    )
  }

  #noPrimary(why: string): ReadsplitError {
    return new ReadsplitError(
      'READSPLIT_NO_PRIMARY',
      `The database ${this.#database.name} has no primary, so this did not run: ${why}`,
    )
  }
}
