import { type Call, type HeldCall, type Statement, statementOf } from '@readsplit/core'
import { isRecord, outcomeOf } from '@readsplit/core/checks'
import { isConnectError } from '@readsplit/core/connections'
import type { ReadTrails } from '@readsplit/core/scope'
import { ReadsplitError, type Role } from 'readsplit'
import { QueryResult } from 'typeorm'
import type { Context } from '../context.ts'
import type { Lease } from '../internals.ts'
import type { Pool } from '../pools/adapter.ts'

/** A caller may pass a driver's query object in place of text, which could do anything. */
export function classify({ router }: Context, sql: unknown): Statement {
  return typeof sql === 'string' ? router.classify(sql) : statementOf('write')
}

/** Makes what a runner's `query` returns for a write that a read-only rule kept from being sent. */
export function substituteFor({ adapter }: Context, sql: string, structured?: boolean): (supplied: unknown) => unknown {
  return (supplied) => {
    const { rows, affected } = outcomeOf(supplied)
    const raw = adapter.rawResult(sql, rows, affected)
    return structured ? Object.assign(new QueryResult(), { raw, records: rows, affected }) : raw
  }
}

/**
 * A statement that readsplit itself sends to the driver, after the native runner has logged it and told its subscribers.
 * The router may send it to several servers, and the application still sees one query.
 */
export class DriverCall implements Call<Pool, unknown> {
  readonly statement: Statement
  readonly sql: string
  readonly parameters: readonly unknown[] | undefined
  trails: ReadTrails | undefined
  prefer: Role | undefined
  /** These two are the arguments that the native runner passes to its connection's `query`. */
  driverStatement: unknown
  driverValues: unknown
  readonly #context: Context

  constructor(context: Context, statement: Statement, sql: string, parameters: readonly unknown[] | undefined) {
    this.#context = context
    this.statement = statement
    this.sql = sql
    this.parameters = parameters
  }

  /** Borrows a connection for just this statement. */
  run(pool: Pool): Promise<unknown> {
    return new Promise((resolve, reject) => {
      pool.obtain().then((lease) => this.#send(lease, true, resolve, reject), reject)
    })
  }

  /** The same statement, for a connection that a runner holds. */
  onHeldConnection(): HeldCall<Lease, unknown> {
    const { statement, sql, parameters, prefer } = this
    const run = (lease: Lease): Promise<unknown> => new Promise((ok, fail) => this.#send(lease, false, ok, fail))
    return { statement, sql, parameters, prefer, run }
  }

  substitute(supplied: unknown): unknown {
    const { rows } = outcomeOf(supplied)
    return this.#context.router.dialect === 'postgres' ? { rows, rowCount: rows.length } : rows
  }

  #send(lease: Lease, givesBack: boolean, resolve: (result: unknown) => void, reject: (error: unknown) => void): void {
    const { adapter } = this.#context
    let isDone = false
    const done = (error: unknown, result?: unknown): void => {
      // pg calls back twice for a parameter that it cannot serialize.
      if (givesBack && !isDone) adapter.giveBack(lease)
      isDone = true
      if (error) reject(error)
      else resolve(result)
    }
    try {
      adapter.send(lease, this.driverStatement, this.driverValues, done)
    } catch (error) {
      done(error)
    }
  }
}

/** On a plain data source, only a statement's own error becomes a QueryFailedError, and a failure to connect does not. */
export function rethrowAsPlainRunner(error: unknown): never {
  const inner = isRecord(error) ? error.driverError : undefined
  throw inner instanceof ReadsplitError || isConnectError(inner) ? inner : error
}
