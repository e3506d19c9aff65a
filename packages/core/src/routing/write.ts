import type { Node } from '../connections/node.ts'
import { block, forbids, readOnlyRule } from '../policy/read-only.ts'
import type { Scope } from '../scope/scope.ts'
import { type Failure, wasDemoted, wasNeverSent } from '../servers/failure.ts'
import { type SessionEffect, sessionEffectOf } from '../sql/session-effect.ts'
import type { Statement } from '../sql/statement.ts'
import type { Call, Described } from './call.ts'
import { Claim } from './claim.ts'
import type { Database } from './database.ts'

/** Sends anything but a plain read to the primary, once, unless a read-only rule forbids it. */
export function write<Client, Result>(
  database: Database<Client>,
  scope: Scope,
  call: Call<Client, Result>,
  statement: Statement,
): Promise<Result> {
  const rule = readOnlyRule(database, scope)
  if (rule !== undefined && forbids(rule, statement)) return block(database, rule, call, statement)
  const { pooledTransaction } = database
  const { effect } = statement
  const at = database.context.clock.now()
  const mayResend = standsAlone(database, statement, call.sql)
  const writes = effect === 'write' || (rule === undefined && pooledTransaction.mayBeCommittedBy(effect, at))
  pooledTransaction.note(effect, at)
  const send = (primary: Node<Client>): Promise<Result> => {
    database.report(primary, 'write', call)
    return watched(database, primary, () => call.run(primary.endpoint.client, 'primary'))
  }
  return onPool(database, call, () =>
    pinning(database, scope, writes, () => sendWrite(database, send, mayResend, call)),
  )
}

/** Every client's writes pass here. One that stands alone is sent again if a former primary has surely not run it. */
export function sendWrite<Client, Result>(
  database: Database<Client>,
  send: (primary: Node<Client>) => Promise<Result>,
  mayResend: boolean,
  { onWait }: Pick<Call<Client, Result>, 'onWait'>,
): Promise<Result> {
  return database.gate.pass(send, (failure) => mayResend && wasRefused(failure), onWait)
}

/** An ORM's own operation is one transaction. Of several statements, or a procedure's, some may have committed. */
export function standsAlone(database: Database, { effect }: Statement, sql: string | undefined): boolean {
  if (effect !== 'write' || database.pooledTransaction.isOpen(database.context.clock.now())) return false
  if (sql === undefined) return true
  return (
    /^\s*(insert|update|delete|replace|merge|with|select)\b/i.test(sql) && !sql.trimEnd().slice(0, -1).includes(';')
  )
}

function wasRefused(failure: Failure | undefined): boolean {
  // A connection that is already open can lose its route too.
  return wasDemoted(failure) || (wasNeverSent(failure) && !/^E(HOST|NET)UNREACH$/.test(failure?.code ?? ''))
}

/** What a statement for the primary does to its connection. The database hears of what it does to all of them. */
export function effectOn(database: Database, call: Described, isKept: boolean): SessionEffect {
  const effect = sessionEffectOf(call, database.context.dialect)
  if (effect.asksReadOnly && isKept) database.gate.isReadOnlyByChoice = true
  if (effect.changesCode) database.catalog.expireCode()
  return effect
}

/** For a statement whose connection then goes back to the primary's pool. */
export function onPool<Result>(database: Database, call: Described, send: () => Promise<Result>): Promise<Result> {
  const effect = effectOn(database, call, true)
  return call.isCleanedUp ? send() : send().finally(() => database.setup.note({ statement: call.statement, effect }))
}

/** Lets the gate know how a statement on the primary failed. */
export function watched<Result>(database: Database, primary: Node, send: () => Promise<Result>): Promise<Result> {
  return send().catch((error) => {
    database.gate.failed(primary, database.context.failureOf(error))
    throw error
  })
}

export async function pinning<Result>(
  database: Database,
  scope: Scope,
  writes: boolean,
  send: () => Promise<Result>,
): Promise<Result> {
  const claim = new Claim(database)
  claim.cover(scope, writes)
  claim.occupy(database.primary)
  try {
    return await send()
  } catch (error) {
    claim.settle(wasNeverSent(database.context.failureOf(error)))
    throw error
  } finally {
    claim.release()
  }
}
