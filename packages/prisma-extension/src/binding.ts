import { createRouter, type Router, type Settings } from '@readsplit/core'
import { invalidOption, isRecord } from '@readsplit/core/checks'
import { currentScope, withScope } from '@readsplit/core/scope'
import { ReadsplitError, type Role, type RouterHandle } from 'readsplit'
import { withOwnArguments } from './arguments.ts'
import { checkOnePool, sendPinningLate } from './batch-member.ts'
import { whileDiverting } from './dispatch.ts'
import { Endpoints, type Target } from './endpoints.ts'
import {
  bareView,
  type Client,
  dataModelOf,
  dialectOf,
  engineOf,
  hasQueryExtensions,
  type Interceptor,
  type Originals,
  originalsOf,
  type Params,
  providerOf,
  rootOf,
  transactionOf,
} from './internals.ts'
import { actFor, type Mark } from './mark.ts'
import { Models } from './models.ts'
import { Operation } from './operation.ts'
import { Transactions } from './transactions.ts'

/** Joins one Prisma client to one router. */
export class Binding {
  readonly handle: RouterHandle
  readonly #router: Router<Target>
  readonly #models: Models
  readonly #originals: Originals
  readonly #transactions: Transactions

  constructor(client: Client, settings: Settings) {
    const dialect = dialectOf(client)
    if (dialect === undefined) {
      throw new ReadsplitError(
        'READSPLIT_UNSUPPORTED_DATABASE',
        `The Prisma provider "${providerOf(client)}" is not supported. Use postgresql or mysql.`,
      )
    }
    this.#router = createRouter(new Endpoints(client, dialect, settings.adapter), settings)
    this.#models = new Models(dataModelOf(client))
    this.#router.models.resolve(this.#models.all, () => undefined)
    this.#originals = originalsOf(client)
    this.#transactions = new Transactions(this.#router, this.#originals)
    this.handle = this.#router.handle
  }

  /** For the extended client; with `prefer`, for its `$primary()` or `$replica()`. */
  routing(prefer: Role | undefined, mark: () => Mark): Interceptor {
    return {
      request: (client, params) => {
        const send = (given: Params): Promise<unknown> => this.#request(client, given, prefer === 'primary')
        // On an extended client Prisma reads the arguments a moment later than on a plain one.
        return hasQueryExtensions(client, params) ? actFor(mark(), () => send(params)) : send(withOwnArguments(params))
      },
      execute: (client, params) => this.#execute(client, params, prefer),
      transaction: (client, input, options) =>
        // A batch starts its operations, whichever client made them.
        Array.isArray(input)
          ? actFor(mark(), () => this.#transaction(client, input, options, prefer))
          : this.#transaction(client, input, options, prefer),
    }
  }

  /** For the extended client while ours is its only extension, which needs none of Prisma's machinery for them. */
  routingAlone(parent: Client, routing: Interceptor): Interceptor {
    const view = bareView(parent, routing.execute)
    // It is that machinery which keeps a batch inside the interactive transaction around it.
    const request: Interceptor['request'] = (client, params) =>
      params.transaction ? routing.request(client, params) : this.#request(view, params, false)
    return { ...routing, request }
  }

  /** For clients with no router. They obey every rule, but read on the primary unless a replica was asked for. */
  governing(prefer: Role | undefined): Interceptor {
    const role = (): Role => prefer ?? currentScope().route ?? 'primary'
    return {
      request: (client, params) => this.#request(client, params, false),
      execute: (client, params) => this.#execute(client, params, role(), true),
      transaction: (client, input, options) => this.#transaction(client, input, options, role()),
    }
  }

  /** For the unextended client, which stays as it was, except that its writes pin. */
  observing(): Interceptor {
    const originals = this.#originals
    return {
      request: (client, params) => this.#request(client, params, false),
      execute: async (client, params) => {
        const { transaction } = params
        const operation = new Operation(client, params, 'primary', this.#router, this.#models)
        const send = (given: Params): Promise<unknown> => originals.execute(client, given)
        const pin = (work: () => Promise<unknown>): Promise<unknown> => this.#router.unrouted(work, operation)
        if (transaction === undefined) return pin(() => send(params))
        if (transaction.kind === 'itx') return this.#transactions.run(transaction, operation) ?? send(params)
        checkOnePool(transaction, engineOf(rootOf(client)))
        return sendPinningLate(params, send, pin)
      },
      transaction: (client, input, options) => {
        // A batch may hold the extended client's operations, and has to stay in one piece.
        if (Array.isArray(input)) return this.#transactions.batch(client, input, options)
        if (transactionOf(client) !== undefined) return this.#transaction(client, input, options, 'primary')
        return this.#router.unrouted(() => originals.transaction(client, input, options))
      },
    }
  }

  async readOnlyTransaction(client: Client, work: unknown, options: unknown, prefer?: Role): Promise<unknown> {
    return this.#transactions.interactive(client, work, options, 'read-only', prefer)
  }

  /** `parent` is the client that was extended, whose own `$connect` may be another extension's. */
  async connect(parent: Client): Promise<void> {
    const router = this.#router
    const { databases, readOnly, failover } = router.settings
    const started = router.start(({ client }) => client.$connect())
    // The configured primary may have lost its place, and be down.
    if (failover !== undefined) await started
    const { client: main } = router.primaryOf()
    const primaries = [
      main === rootOf(parent) ? parent : main,
      ...databases.map(({ name }) => router.primaryOf(name).client),
    ]
    await Promise.all([...(readOnly === undefined ? primaries : []).map((client) => client.$connect()), started])
  }

  async disconnect(parent: Client): Promise<void> {
    await this.#router.close(() => parent.$disconnect())
  }

  // The flag becomes a scope, so that it survives extensions that rebuild the arguments or call other operations.
  #request(client: Client, params: Params, onPrimary: boolean): Promise<unknown> {
    const flagged = params.model !== undefined && isRecord(params.args) && 'forcePrimary' in params.args
    if (!flagged && !onPrimary) return this.#originals.request(client, params)
    const { forcePrimary = false, ...args } = flagged ? params.args : {}
    if (typeof forcePrimary !== 'boolean') return Promise.reject(invalidOption('forcePrimary', 'true or false'))
    const send = (): Promise<unknown> => this.#originals.request(client, flagged ? { ...params, args } : params)
    return forcePrimary || onPrimary ? withScope({ route: 'primary' }, send) : send()
  }

  #execute(client: Client, params: Params, prefer: Role | undefined, unmarked = false): Promise<unknown> {
    // An extension may have added the flag on the way down.
    if (params.model !== undefined && isRecord(params.args) && 'forcePrimary' in params.args) {
      const { forcePrimary, ...args } = params.args
      const send = (): Promise<unknown> => this.#execute(client, { ...params, args }, prefer, unmarked)
      return forcePrimary ? withScope({ route: 'primary' }, send) : send()
    }
    const operation = new Operation(client, params, prefer, this.#router, this.#models)
    const { effect, functions } = operation.statement
    const mayWait =
      params.transaction === undefined ? effect === 'read' : params.transaction.kind === 'batch' || unmarked
    if (mayWait || functions.length > 0 || this.#router.settings.failover !== undefined) operation.keepArguments()
    const send = (): Promise<unknown> => this.#send(operation, unmarked)
    if (operation.mayWrite && this.#router.settings.readOnly !== undefined) return whileDiverting(send)
    // Listeners, and the pools and timers that this may start, do not work for the operation.
    return actFor(undefined, send)
  }

  #send(operation: Operation, unmarked: boolean): Promise<unknown> {
    const { origin, params } = operation
    if (params.transaction === undefined) return this.#router.run(operation)
    const running = this.#transactions.run(params.transaction, operation)
    if (running !== undefined) return running
    if (params.transaction.kind === 'batch') return this.#transactions.runInForeignBatch(operation)
    return unmarked ? this.#transactions.runInForeignTransaction(operation) : this.#originals.execute(origin, params)
  }

  #transaction(client: Client, input: unknown, options: unknown, prefer: Role | undefined): Promise<unknown> {
    if (typeof input === 'function') return this.#transactions.interactive(client, input, options, 'write', prefer)
    if (Array.isArray(input)) return this.#transactions.batch(client, input, options)
    return this.#originals.transaction(client, input, options)
  }
}
