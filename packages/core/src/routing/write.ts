import type { Node } from '../connections/node.ts'
import { block, forbids, readOnlyRule } from '../policy/read-only.ts'
import type { Scope } from '../scope/scope.ts'
import { type Failure, wasDemoted, wasNeverSent } from '../servers/failure.ts'
import { type SessionEffect, sessionEffectOf } from '../sql/session-effect.ts'
import type { Statement } from '../sql/statement.ts'
import type { Call, Described } from './call.ts'
import { Claim } from './claim.ts'
import type { Database } from './database.ts'

/** Sends anything but a plain read to the primary, unless a read-only rule forbids it. */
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

/** Sends a write to the primary. With `mayResend`, it is sent again if a former primary has surely not run it. */
export function sendWrite<Client, Result>(
  database: Database<Client>,
  send: (primary: Node<Client>) => Promise<Result>,
  mayResend: boolean,
  { onWait }: Pick<Call<Client, Result>, 'onWait'>,
): Promise<Result> {
  return database.gate.pass(send, (failure) => mayResend && wasRefused(failure), onWait)
}

/**
 * Whether a write is one whole transaction, as an ORM's own operation is, and so may be resent after a refusal. A text
 * with several statements is not, nor is a procedure call, since part of either may have committed.
 */
export function standsAlone(database: Database, { effect }: Statement, sql: string | undefined): boolean {
  if (effect !== 'write' || database.pooledTransaction.isOpen(database.context.clock.now())) return false
  if (sql === undefined) return true
  return (
    /^\s*(insert|update|delete|replace|merge|with|select)\b/i.test(sql) && !sql.trimEnd().slice(0, -1).includes(';')
  )
}

function wasRefused(failure: Failure | undefined): boolean {
  // An unreachable host can also fail an open connection, after the write was sent, so that proves nothing.
  return wasDemoted(failure) || (wasNeverSent(failure) && !/^E(HOST|NET)UNREACH$/.test(failure?.code ?? ''))
}

/** Judges a statement's effect, and tells the database of changed code, or of a read-only mode that `isKept`. */
export function effectOn(database: Database, call: Described, isKept: boolean): SessionEffect {
  const effect = sessionEffectOf(call, database.context.dialect)
  if (effect.asksReadOnly && isKept) database.gate.isReadOnlyByChoice = true
  if (effect.changesCode) database.catalog.expireCode()
  return effect
}

/** Sends a statement on a pooled connection, and then records any setting that it may have left there. */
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

/** Runs `send` with the request pinned, so that its reads stay on the primary until a replica has the write. */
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
