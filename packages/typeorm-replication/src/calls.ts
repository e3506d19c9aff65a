import type { Call, HeldCall, Statement } from '@readsplit/core'
import { isRecord, outcomeOf } from '@readsplit/core/checks'
import { isConnectError } from '@readsplit/core/connections'
import type { ReadTrails } from '@readsplit/core/scope'
import { ReadsplitError, type Role } from 'readsplit'
import { QueryResult } from 'typeorm'
import type { Leased } from './held-connection.ts'
import { type Done, type Pool, query } from './pools/pool.ts'
import type { Shared } from './shared.ts'

/** What a runner's `query` returns for a write that was not sent. */
export function substituteFor(
  { pools }: Shared,
  sql: string,
  structured: boolean | undefined,
): (supplied: unknown) => unknown {
  return (supplied) => {
    const { rows, affected } = outcomeOf(supplied)
    const raw = pools.kind.rawResult(sql, rows, affected)
    return structured ? Object.assign(new QueryResult(), { raw, records: rows, affected }) : raw
  }
}

/** A statement that is sent below the native runner, so that its logs and subscribers run once for any retries. */
export class DriverCall implements Call<Pool, unknown> {
  readonly statement: Statement
  readonly sql: string
  readonly parameters: readonly unknown[] | undefined
  trails: ReadTrails | undefined
  prefer: Role | undefined
  /** The statement as the native runner words it for the driver. */
  payload: unknown
  values: unknown
  readonly #shared: Shared

  constructor(shared: Shared, statement: Statement, sql: string, parameters: readonly unknown[] | undefined) {
    this.#shared = shared
    this.statement = statement
    this.sql = sql
    this.parameters = parameters
  }

  /** Borrows a connection for just this statement. */
  run(pool: Pool): Promise<unknown> {
    return new Promise((resolve, reject) => {
      const borrow = (lease: unknown): void => {
        let lent = true
        const done: Done = (error, result) => {
          // pg calls back twice for a parameter that it cannot serialize.
          if (lent) pool.giveBack(lease)
          lent = false
          if (error) reject(error)
          else resolve(result)
        }
        try {
          pool.send(lease, this.payload, this.values, done)
        } catch (error) {
          done(error)
        }
      }
      pool.obtain().then(borrow, reject)
    })
  }

  /** The same statement, for the connection of a session. */
  get held(): HeldCall<Leased, unknown> {
    const { statement, sql, parameters, prefer } = this
    const run = ({ pool, lease }: Leased): Promise<unknown> => query(pool, lease, this.payload, this.values)
    return { statement, sql, parameters, prefer, run }
  }

  substitute(supplied: unknown): unknown {
    const { rows } = outcomeOf(supplied)
    return this.#shared.router.dialect === 'postgres' ? { rows, rowCount: rows.length } : rows
  }

  /** The native runner has wrapped whatever went wrong, but on its own it wraps only what the statement raised. */
  rethrow(error: unknown): never {
    const inner = isRecord(error) ? error.driverError : undefined
    throw inner instanceof ReadsplitError || isConnectError(inner) ? inner : error
  }
}
