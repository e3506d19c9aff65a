import { currentScope, processWide, scopes } from '@readsplit/core/scope'
import { ReadsplitError } from 'readsplit'
import { type BatchRef, type Engine, type Params, watchDeparture } from './internals.ts'

const engines = processWide('prisma.batch-engines', () => new WeakMap<object, Engine>())

/** Prisma would send the operations for each pool as a transaction of their own, and one could commit alone. */
export function checkOnePool({ lock }: BatchRef, engine: Engine): void {
  if (!engines.has(lock)) engines.set(lock, engine)
  if (engines.get(lock) === engine) return
  throw new ReadsplitError(
    'READSPLIT_DATABASE_SWITCH',
    'The operations of this batch belong to different connection pools. Make them all on the client that begins it.',
  )
}

/**
 * Sends one operation of a batch whose end we will not hear of. Prisma leaves it waiting for ever if another one fails
 * validation, so `pin` is called only when the batch leaves.
 */
export function sendPinningLate(
  params: Params,
  send: (params: Params) => Promise<unknown>,
  pin: (outcome: () => Promise<unknown>) => Promise<unknown>,
): Promise<unknown> {
  const batch = params.transaction as BatchRef
  const scope = currentScope()
  // The caller gets the error from `sent`.
  const leaving = (): void => void scopes.run(scope, () => pin(() => sent)).catch(() => {})
  const sent: Promise<unknown> = send({ ...params, transaction: watchDeparture(batch, leaving) })
  return sent
}
