// Interactive transactions: `$transaction(async (tx) => …)` and `$readOnlyTransaction`. Each has a session of the router.
import type { Purpose, Session } from '@readsplit/core'
import { inScope, processWide } from '@readsplit/core/scope'
import type { Dialect } from 'readsplit'
import type { ServerClient } from './endpoints.ts'
import { type Client, type Engine, sendOwnSql, type TransactionInfo, transactionOf, withEngine } from './internals.ts'
import type { Operation, SessionConnection } from './operation.ts'
import type { Routing } from './routing.ts'

interface Transaction {
  readonly session: Session<ServerClient, SessionConnection>
  /** When Prisma's timeout ends it, on whichever server it is by then. */
  readonly endsAt: number
  /** Ends it, and begins and ends the transactions nested in it. */
  readonly engine: Engine
}

// By the id that the application's `tx` has, and for all routers: `tx.$parent` may have no router, or another one.
const transactions = processWide('prisma.open-transactions', () => new Map<string, Transaction>())

export async function runTransaction(
  routing: Routing,
  client: Client,
  work: unknown,
  options: unknown,
  purpose: Purpose,
): Promise<unknown> {
  const { router, original } = routing
  const outer = transactionOf(client)
  if (outer !== undefined) {
    const { engine } = transactions.get(outer.id) ?? {}
    return original.transaction(engine ? withEngine(client, engine) : client, work, options)
  }
  let session: Transaction['session'] | undefined
  let id = ''
  const finish = (): void => {
    transactions.delete(id)
    session?.close()
  }
  const transaction: Engine['transaction'] = async (action, headers, argument) => {
    if (action !== 'start') return (transactions.get(id) as Transaction).engine.transaction(action, headers, argument)
    // A subclass's `$transaction` may try again after a conflict.
    finish()
    session = router.session(purpose)
    const info = await start(routing, session, headers, argument)
    id = info.id
    return info
  }
  try {
    return await original.transaction(withEngine(client, { transaction }), work, options)
  } finally {
    finish()
  }
}

export async function runInTransaction(
  routing: Routing,
  { id }: TransactionInfo,
  operation: Operation,
): Promise<unknown> {
  const run = ({ server, info }: SessionConnection): Promise<unknown> =>
    server.send(
      operation.client,
      info ? { ...operation.params, transaction: { kind: 'itx', ...info } } : operation.params,
    )
  const call = operation.with({ prefer: undefined, run })
  const open = transactions.get(id)
  if (open !== undefined) {
    if (open.session.canMove) operation.keepArguments()
    // Past its timeout it must stay where Prisma has ended it, and fail there.
    if (open.session.canMove && performance.now() >= open.endsAt) await open.session.fix()
    return open.session.run(call)
  }
  // It has ended, which Prisma reports in its own way, or the unextended client began it and no rule applies.
  if (routing.mode !== 'rules-only') return routing.original.execute(operation.client, operation.params)
  // The unextended client began it outside any scope, and so on the main primary. A scope was entered inside it.
  const onMain = <T>(work: () => T): T => inScope({ database: undefined }, work)
  const session = onMain(() => routing.router.session<SessionConnection>('write'))
  try {
    await onMain(() => session.open({ prefer: 'primary', acquire: async (server) => ({ server }) }))
    session.begin()
    return await session.run(call)
  } finally {
    session.close()
  }
}

/** Until its first read, a read-only transaction can move. It then begins again on the new server, with another id. */
async function start(
  { router, root, prefer }: Routing,
  session: Transaction['session'],
  headers: unknown,
  options: { readonly isolationLevel?: string; readonly timeout: number },
): Promise<TransactionInfo> {
  const isReadOnly = session.purpose === 'read-only'
  let endsAt: number | undefined
  // The error that matters is the one that led here, and a dead connection cannot roll back.
  const discard = ({ server, info }: SessionConnection): Promise<unknown> =>
    server.engine.transaction('rollback', headers, info).catch(() => {})
  const acquire = async (server: ServerClient): Promise<SessionConnection> => {
    session.begin()
    const timeout = endsAt === undefined ? options.timeout : Math.max(1, Math.ceil(endsAt - performance.now()))
    const info: TransactionInfo = await server.engine.transaction('start', headers, { ...options, timeout })
    try {
      for (const sql of isReadOnly ? readOnlySql(router.dialect, options.isolationLevel) : [])
        await sendOwnSql(root, server.client, sql, info)
    } catch (error) {
      await discard({ server, info })
      throw error
    }
    return { server, info }
  }
  const serializable = options.isolationLevel === 'Serializable'
  const first = (await session.open({ prefer, serializable, canMove: isReadOnly, acquire, discard }))
    .info as TransactionInfo
  const { id } = first
  // Prisma goes on using the first id, so that is translated to the present one.
  const transaction: Engine['transaction'] = async (action, headers, argument) => {
    const { server, info } = await session.fix()
    if (action !== 'start') return server.engine.transaction(action, headers, argument.id === id ? info : argument)
    if (argument.newTxId !== id) return server.engine.transaction(action, headers, argument)
    return { ...(await server.engine.transaction(action, headers, { ...argument, newTxId: info?.id })), id }
  }
  endsAt = performance.now() + options.timeout
  transactions.set(id, { session, endsAt, engine: { transaction } })
  return first
}

/** Makes the transaction that Prisma has just begun read-only. None of it outlasts that transaction. */
function readOnlySql(dialect: Dialect, isolationLevel: string | undefined): string[] {
  if (dialect === 'postgres') return ['SET TRANSACTION READ ONLY']
  // Prisma has accepted the level by now, and writes READ COMMITTED as ReadCommitted.
  const level = isolationLevel?.match(/[A-Z][a-z]+/g)?.join(' ')
  // MySQL cannot change a transaction under way, and cannot prepare START TRANSACTION. A chained commit begins one.
  return [
    'COMMIT',
    `SET TRANSACTION ${level ? `ISOLATION LEVEL ${level.toUpperCase()}, ` : ''}READ ONLY`,
    'COMMIT AND CHAIN',
  ]
}
