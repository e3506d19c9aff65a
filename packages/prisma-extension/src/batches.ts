// Transactions of the array form: `$transaction([a, b])`. Each operation reaches readsplit by itself.
import type { Router, Session } from '@readsplit/core'
import { currentScope, processWide, scopes } from '@readsplit/core/scope'
import { ReadsplitError } from 'readsplit'
import type { ServerClient } from './endpoints.ts'
import {
  type BatchInfo,
  type Client,
  type Engine,
  partsOf,
  type Send,
  watchJoining,
  watchSending,
} from './internals.ts'
import type { Operation, SessionConnection } from './operation.ts'
import type { Routing } from './routing.ts'

interface RoutedBatch {
  readonly router: Router<ServerClient>
  readonly session: Session<ServerClient, SessionConnection>
  opened?: Promise<unknown>
  outcome?: 'failed' | 'done'
}

// Both are kept by the batch's lock, and for all routers, since one batch can hold the operations of several clients.
const routedBatches = processWide('prisma.batches', () => new WeakMap<object, RoutedBatch>())
const engines = processWide('prisma.batch-engines', () => new WeakMap<object, Engine>())

export async function runBatch(
  routing: Routing,
  client: Client,
  operations: unknown[],
  options: unknown,
): Promise<unknown> {
  const { router, original } = routing
  const batch: RoutedBatch = { router, session: router.session('write') }
  const watched = watchJoining(operations, ({ lock }) => routedBatches.set(lock, batch))
  try {
    const results = await original.transaction(client, watched, options)
    batch.outcome = 'done'
    return results
  } finally {
    batch.outcome ??= 'failed'
    batch.session.close()
  }
}

export async function runInBatch(routing: Routing, info: BatchInfo, operation: Operation): Promise<unknown> {
  const batch = routedBatches.get(info.lock)
  if (batch?.router !== routing.router || routing.mode === 'pins-only') return runAlone(routing, info, operation)
  const { session } = batch
  if (batch.outcome !== 'failed') {
    // The first operation decides the database.
    batch.opened ??= session.open({
      statement: operation.statement,
      serializable: info.isolationLevel === 'Serializable',
      acquire: async (server) => {
        if (batch.outcome === undefined) session.begin()
        return { server }
      },
    })
    await batch.opened
  }
  // Prisma never sends what is left of a batch that failed, so a pin opened for it would never close.
  if (batch.outcome === 'failed') return new Promise(() => {})
  const run = ({ server }: SessionConnection): Promise<unknown> => {
    checkOnePool(info, server.engine)
    return operation.run(server)
  }
  return session.run(operation.with({ prefer: undefined, run }))
}

/**
 * Sends an operation that has no session, as when another client began its batch. Prisma leaves the operation waiting
 * for ever if another one fails validation, so the router holds nothing for it, and it pins only as the batch is sent.
 */
async function runAlone(
  { router, root, original, mode }: Routing,
  info: BatchInfo,
  operation: Operation,
): Promise<unknown> {
  const pin = (outcome: () => Promise<unknown>): Promise<unknown> => {
    if (mode === 'pins-only') return router.unrouted(outcome, operation)
    return operation.mayWrite ? router.asWrite(operation.statement.tables, outcome) : outcome()
  }
  const handOver = async (engine: Engine, send: Send): Promise<{ readonly result: unknown }> => {
    checkOnePool(info, engine)
    const scope = currentScope()
    // The caller gets any error from `result`.
    const transaction = watchSending(info, () => void scopes.run(scope, pin, () => result).catch(() => {}))
    const result: Promise<unknown> = send(operation.client, { ...operation.params, transaction })
    return { result }
  }
  if (mode === 'pins-only') return (await handOver(partsOf(root).engine, original.execute)).result
  const call = operation.with({
    prefer: 'primary' as const,
    run: ({ engine, send }: ServerClient) => handOver(engine, send),
    substitute: (supplied: unknown) => ({ result: operation.substitute(supplied) }),
  })
  return (await router.run(call)).result
}

/** Prisma would send the operations for each pool as a transaction of their own, and one could commit alone. */
function checkOnePool({ lock }: BatchInfo, engine: Engine): void {
  if (!engines.has(lock)) engines.set(lock, engine)
  if (engines.get(lock) === engine) return
  throw new ReadsplitError(
    'READSPLIT_DATABASE_SWITCH',
    'The operations of this batch belong to different connection pools. Make them all on the client that begins it.',
  )
}
