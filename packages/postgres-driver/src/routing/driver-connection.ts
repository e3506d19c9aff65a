import type { Query } from '@readsplit/core/connections'
import type { Done, DriverConnection, Ending } from '@readsplit/core/pooling'
import type pg from 'pg'
import { PG } from '../server-pool.ts'

/** A real client of pg's, which one lent client has taken from the pool of a server and never gives back. */
export class PgConnection implements DriverConnection {
  readonly client: pg.PoolClient
  /** The server's last word on its transaction: idle, in one, or in one that has failed. */
  status: string | undefined
  readonly #ended: Promise<void>
  #loss: Error | undefined
  #onReady: (() => void) | undefined

  constructor(client: pg.PoolClient, onLost: (error: Error) => void) {
    this.client = client
    this.#ended = new Promise((resolve) => client.once('end', resolve))
    client.connection?.prependListener('readyForQuery', ({ status }: { status: string }) => {
      this.status = status
    })
    client.on('drain', () => this.#ready())
    client.on('error', (error) => {
      this.#loss = error
      onLost(error)
      this.#ready()
    })
  }

  get inTransaction(): boolean | undefined {
    return this.status === undefined ? undefined : this.status !== 'I'
  }

  readonly rows: Query = (sql) => PG.query(this.client as never, sql)

  isRefusal(error: unknown): boolean {
    const { severity, code, routine } = error as pg.DatabaseError
    // The severity is in the server's language. A FATAL that is not recognised here is still followed by the loss.
    const isFatal = severity === 'FATAL' || String(code).startsWith('57P')
    // After a change to its table, a named statement fails on this connection for ever. A plain pool ends the client
    // that the error reaches, but one from a replica does not reach it.
    const hasStalePlan = routine === 'RevalidateCachedQuery' && this.status === 'I'
    return this.#loss === undefined && typeof severity === 'string' && !isFatal && !hasStalePlan
  }

  query(config: string | pg.QueryConfig, values: unknown[] | undefined, done: Done<pg.QueryResult>): void {
    this.client.query(config as string, values as unknown[], (error, result) => {
      // An error comes before the server says what has become of the transaction.
      if (error && this.isRefusal(error)) this.#onReady = () => done(error)
      else done(error, result)
    })
  }

  /** pg tells a cursor or stream of its own errors. */
  submit(submittable: pg.Submittable, done: Done<undefined>): void {
    this.#onReady = () => done(this.#loss)
    this.client.query(submittable)
  }

  close(ending: Ending): Promise<void> {
    this.client.release(true)
    if (ending !== 'idle') PG.discard(this.client)
    return this.#ended
  }

  #ready(): void {
    const onReady = this.#onReady
    this.#onReady = undefined
    onReady?.()
  }
}
