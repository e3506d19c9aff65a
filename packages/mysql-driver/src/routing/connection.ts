import type { Query } from '@readsplit/core/connections'
import type { Done, DriverConnection } from '@readsplit/core/pooling'
import { MYSQL2, type Mysql2ServerPool } from '../mysql2/server-pool.ts'
import type { Callback, Connection } from './driver.ts'

const IN_TRANSACTION = 1

/** A real connection of mysql2's, taken for good from the pool of its server. */
export class MysqlConnection implements DriverConnection {
  readonly connection: Connection
  readonly isRefusal = MYSQL2.isRefusal
  /** For a command with no callback, which mysql2 does not tell. */
  onLoss: ((error: Error) => void) | undefined
  readonly #pool: Mysql2ServerPool

  constructor(connection: Connection, pool: Mysql2ServerPool, onLost: (error: Error) => void) {
    this.connection = connection
    this.#pool = pool
    connection.on('error', (error) => {
      onLost(error)
      this.onLoss?.(error)
    })
  }

  get inTransaction(): boolean | undefined {
    const { serverStatus } = this.connection
    return serverStatus === undefined ? undefined : (serverStatus & IN_TRANSACTION) !== 0
  }

  readonly rows: Query = (sql) => MYSQL2.query(this.connection as never, sql)

  /** The callback for a command that starts the session afresh, and so undoes its set-up. */
  afterReset(done: Done<unknown>): Callback {
    const fail = (error: unknown): void => {
      MYSQL2.discard(this.connection)
      done(error)
    }
    return (error) =>
      error ? done(error) : Promise.resolve(this.#pool.setUp(this.connection as never)).then(done, fail)
  }

  /** As with the driver's own `destroy`, a statement that is running goes on until it is answered or killed. */
  close(isBusy: boolean, mustBreak: boolean): Promise<unknown> {
    const { connection } = this
    return new Promise((resolve) => {
      if (connection.stream?.destroyed) process.nextTick(resolve)
      connection.stream?.once('close', () => process.nextTick(resolve))
      if (mustBreak) MYSQL2.discard(connection)
      else if (isBusy) connection.destroy()
      else connection._realEnd(() => resolve(connection.destroy()))
    })
  }
}
