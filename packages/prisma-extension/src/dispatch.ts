// `prisma.user.findMany()` calls `request`, then any query extensions, then `execute`. That hands an `Operation` to the
// router, which chooses a server and calls the operation's `run` with that server's client.
import { invalidOption, isRecord } from '@readsplit/core/checks'
import { withScope } from '@readsplit/core/scope'
import { withOwnArguments } from './arguments.ts'
import { runBatch, runInBatch } from './batches.ts'
import {
  type Client,
  type ClientSteps,
  extensionsOf,
  hasQueryExtensions,
  type Params,
  transactionOf,
} from './internals.ts'
import { Operation } from './operation.ts'
import { callerRouting, onBehalfOf, type Routing, routingFor, whileDiverting } from './routing.ts'
import { beginThroughWrappers } from './transaction-wrappers.ts'
import { runInTransaction, runTransaction } from './transactions.ts'

export const ROUTED_STEPS: ClientSteps = {
  request,
  execute: (client, params) => execute(routingFor(client), client, params),
  transaction: (client, input, options) => beginThroughWrappers(client, input, options, begin.bind(undefined, client)),
}

function request(client: Client, params: Params): Promise<unknown> {
  const routing = routingFor(client)
  const { mode, prefer, shortcut } = routing
  if (mode !== 'extended') return startExtensions(routing, client, params)
  // Only an extended client keeps a batch inside the interactive transaction around it.
  if (shortcut?.extensions === extensionsOf(client) && prefer === undefined && !params.transaction)
    return startExtensions(routing, shortcut.plainClient, params)
  if (hasQueryExtensions(client, params)) return onBehalfOf(routing, () => startExtensions(routing, client, params))
  // On an extended client Prisma reads the arguments a moment later than on a plain one.
  return startExtensions(routing, client, withOwnArguments(params))
}

/** `forcePrimary` and `$primary()` become a scope, to survive extensions that rebuild the arguments or make other calls. */
function startExtensions({ original, mode, prefer }: Routing, client: Client, params: Params): Promise<unknown> {
  const isPrimaryClient = mode === 'extended' && prefer === 'primary'
  if (!hasFlag(params) && !isPrimaryClient) return original.request(client, params)
  const { forcePrimary = false, ...args } = hasFlag(params) ? params.args : {}
  if (typeof forcePrimary !== 'boolean') return Promise.reject(invalidOption('forcePrimary', 'true or false'))
  const send = (): Promise<unknown> => original.request(client, hasFlag(params) ? { ...params, args } : params)
  return forcePrimary || isPrimaryClient ? withScope({ route: 'primary' }, send) : send()
}

function hasFlag({ model, args }: Params): boolean {
  return model !== undefined && isRecord(args) && 'forcePrimary' in args
}

export function execute(routing: Routing, client: Client, params: Params): Promise<unknown> {
  // A query extension may have added `forcePrimary`.
  if (hasFlag(params)) {
    const { forcePrimary, ...args } = params.args
    const again = (): Promise<unknown> => execute(routing, client, { ...params, args })
    return forcePrimary ? withScope({ route: 'primary' }, again) : again()
  }
  const operation = new Operation(routing, client, params)
  if (routing.mode === 'pins-only') return send(routing, operation)
  const { readOnly, failover } = routing.router.settings
  const { effect, functions } = operation.statement
  const { transaction } = params
  const mayWait = transaction ? transaction.kind === 'batch' || routing.mode !== 'extended' : effect === 'read'
  if (mayWait || functions.length > 0 || failover !== undefined) operation.keepArguments()
  if (operation.mayWrite && readOnly !== undefined) return whileDiverting(() => send(routing, operation))
  // The router may call listeners, and start pools and timers. None of those works for the caller.
  return onBehalfOf(undefined, () => send(routing, operation))
}

function send(routing: Routing, operation: Operation): Promise<unknown> {
  const { router, original, mode } = routing
  const { client, params } = operation
  const { transaction } = params
  if (transaction?.kind === 'batch') return runInBatch(routing, transaction, operation)
  if (transaction !== undefined) return runInTransaction(routing, transaction, operation)
  return mode === 'pins-only'
    ? router.unrouted(() => original.execute(client, params), operation)
    : router.run(operation)
}

/** Begins a transaction of either form, once other extensions' wrappers have had their turn. */
export function begin(client: Client, input: unknown, options: unknown): Promise<unknown> {
  const routing = routingFor(client)
  const { router, original, mode } = routing
  if (Array.isArray(input)) {
    // A batch starts its operations, whichever client made them.
    const run = (): Promise<unknown> => runBatch(routing, client, input, options)
    return mode === 'extended' ? onBehalfOf(routing, run) : run()
  }
  if (typeof input !== 'function') return original.transaction(client, input, options)
  // An extension's `$transaction` on `$replica()` runs the application's own code, whose reads must see its writes.
  const caller = callerRouting()
  const work =
    caller?.prefer === 'replica'
      ? (transaction: Client) => onBehalfOf({ ...caller, prefer: undefined }, async () => await input(transaction))
      : input
  if (mode === 'pins-only' && transactionOf(client) === undefined)
    return router.unrouted(() => original.transaction(client, work, options))
  return runTransaction(routing, client, work, options, 'write')
}
