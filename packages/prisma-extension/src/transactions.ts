import type { Call, Purpose, Router, Session } from '@readsplit/core'
import { inScope, processWide } from '@readsplit/core/scope'
import { ReadsplitError, type Role } from 'readsplit'
import { checkOnePool, sendPinningLate } from './batch-member.ts'
import type { Target } from './endpoints.ts'
import {
  type BatchRef,
  type Client,
  type Engine,
  type Originals,
  rawParams,
  rootOf,
  type TransactionInfo,
  type TransactionOptions,
  type TransactionRef,
  transactionOf,
  watchBatch,
  withEngine,
} from './internals.ts'
import type { Held, Operation } from './operation.ts'
import { readOnlySql } from './read-only-sql.ts'

interface Batch {
  readonly session: Session<Target, Held>
  opened?: Promise<unknown>
  outcome?: 'failed' | 'done'
}

interface Interactive {
  readonly session: Session<Target, Held>
  /** When Prisma's own timeout ends it, on whichever server. */
  readonly endsAt: number
}

// By id, for all routers: `tx.$parent` is in the same transaction, but may have no router or another one.
const interactive = processWide('prisma.transactions.2', () => new Map<string, Interactive>())

export function insideTransaction(method: string): ReadsplitError {
  return new ReadsplitError(
    'READSPLIT_IN_TRANSACTION',
    `Cannot use ${method} inside of a transaction, which runs on one connection. Call it on the outer client.`,
  )
}

/** Ties each Prisma transaction to a session of the router. */
export class Transactions {
  readonly #router: Router<Target>
  readonly #originals: Originals
  readonly #batches = new WeakMap<object, Batch>()

  constructor(router: Router<Target>, originals: Originals) {
    this.#router = router
    this.#originals = originals
  }

  /** `undefined` for a transaction that is not ours or has ended, which Prisma reports in its own way. */
  run(transaction: TransactionRef, operation: Operation): Promise<unknown> | undefined {
    if (transaction.kind === 'itx') {
      const { session, endsAt = 0 } = interactive.get(transaction.id) ?? {}
      if (!session?.canMove) return session?.run(operation.held)
      operation.keepArguments()
      return performance.now() < endsAt
        ? session.run(operation.held)
        : session.fix().then(() => session.run(operation.held))
    }
    const batch = this.#batches.get(transaction.lock)
    if (batch === undefined) return undefined
    // Prisma never sends what is left of a batch that failed, so a pin opened for it would never close.
    const abandoned = (): Promise<never> => new Promise(() => {})
    if (batch.outcome === 'failed') return abandoned()
    const { session } = batch
    // The first operation decides the database.
    batch.opened ??= session.open({
      statement: operation.statement,
      serializable: transaction.isolationLevel === 'Serializable',
      acquire: async (target) => {
        if (batch.outcome === undefined) session.begin()
        return { target }
      },
    })
    return batch.opened.then(() => (batch.outcome === 'failed' ? abandoned() : session.run(operation.held)))
  }

  /** For a batch that another client began. Its operations go to the primary, and its writes obey the rules. */
  async runInForeignBatch(operation: Operation): Promise<unknown> {
    const { statement, model, args, sql, parameters, origin, params } = operation
    const pin = (outcome: () => Promise<unknown>): Promise<unknown> =>
      operation.mayWrite ? this.#router.asWrite(statement.tables, outcome) : outcome()
    // The router's part ends at the hand-over, so that it holds nothing for a batch that is never sent.
    const handOver: Call<Target, { readonly result: unknown }> = {
      statement,
      model,
      args,
      sql,
      parameters,
      operation: operation.operation,
      prefer: 'primary',
      run: async ({ engine, send }) => {
        checkOnePool(params.transaction as BatchRef, engine)
        const result = sendPinningLate(params, (watched) => send(origin, watched), pin)
        return { result }
      },
      substitute: (supplied) => ({ result: operation.substitute(supplied) }),
    }
    return (await this.#router.run(handOver)).result
  }

  /** For a transaction that the unextended client began outside any scope, and so on the main primary. */
  async runInForeignTransaction(operation: Operation): Promise<unknown> {
    const onMain = <T>(work: () => T): T => inScope({ database: undefined }, work)
    const session = onMain(() => this.#router.session<Held>('write'))
    try {
      await onMain(() => session.open({ prefer: 'primary', acquire: async (target) => ({ target }) }))
      session.begin()
      return await session.run(operation.held)
    } finally {
      session.close()
    }
  }

  async batch(client: Client, operations: readonly unknown[], options: unknown): Promise<unknown> {
    const batch: Batch = { session: this.#router.session('write') }
    const watched = watchBatch(operations, (ref) => ref.kind === 'batch' && this.#batches.set(ref.lock, batch))
    try {
      const results = await this.#originals.transaction(client, watched, options)
      batch.outcome = 'done'
      return results
    } finally {
      batch.outcome ??= 'failed'
      batch.session.close()
    }
  }

  async interactive(
    client: Client,
    work: unknown,
    options: unknown,
    purpose: Purpose,
    prefer?: Role,
  ): Promise<unknown> {
    let id = transactionOf(client)?.id
    if (id !== undefined)
      return this.#originals.transaction(
        interactive.has(id) ? withEngine(client, engineFor(id)) : client,
        work,
        options,
      )

    let session: Session<Target, Held> | undefined
    const finish = (): void => {
      if (id !== undefined) interactive.delete(id)
      session?.close()
    }
    const engine: Engine = {
      transaction: async (action, headers, argument) => {
        if (action !== 'start') return engineFor(id as string).transaction(action, headers, argument)
        // A subclass's `$transaction` may try again after a conflict.
        finish()
        session = this.#router.session(purpose)
        const info = await this.#start(client, session, headers, argument, prefer)
        id = info.id
        return info
      },
    }
    try {
      return await this.#originals.transaction(withEngine(client, engine), work, options)
    } finally {
      finish()
    }
  }

  async #start(
    client: Client,
    session: Session<Target, Held>,
    headers: unknown,
    options: TransactionOptions,
    prefer: Role | undefined,
  ): Promise<TransactionInfo> {
    const isReadOnly = session.purpose === 'read-only'
    let endsAt: number | undefined
    // The error that matters is the one that led here, and a dead connection cannot roll back.
    const discard = ({ target, info }: Held): Promise<unknown> =>
      target.engine.transaction('rollback', headers, info).catch(() => {})
    const { info } = await session.open({
      prefer,
      serializable: options.isolationLevel === 'Serializable',
      canMove: isReadOnly,
      discard,
      acquire: async (target) => {
        session.begin()
        const timeLeft = endsAt !== undefined && { timeout: Math.max(1, Math.ceil(endsAt - performance.now())) }
        const info: TransactionInfo = await target.engine.transaction('start', headers, { ...options, ...timeLeft })
        try {
          for (const sql of isReadOnly ? readOnlySql(this.#router.dialect, options.isolationLevel) : [])
            await target.sendDirect(rootOf(client), rawParams(sql, info))
        } catch (error) {
          await discard({ target, info })
          throw error
        }
        return { target, info }
      },
    })
    endsAt = performance.now() + options.timeout
    interactive.set((info as TransactionInfo).id, { session, endsAt })
    return info as TransactionInfo
  }
}

/** Ends the transaction that Prisma knows by this id, or a nested one, wherever it is by then. */
function engineFor(id: string): Engine {
  const { session } = interactive.get(id) as Interactive
  return {
    async transaction(action, headers, argument) {
      const { target, info } = await session.fix()
      if (action !== 'start') return target.engine.transaction(action, headers, argument.id === id ? info : argument)
      if (argument.newTxId !== id) return target.engine.transaction(action, headers, argument)
      return { ...(await target.engine.transaction(action, headers, { ...argument, newTxId: info?.id })), id }
    },
  }
}
