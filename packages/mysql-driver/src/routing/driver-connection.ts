import { lostError, type Query } from '@readsplit/core/connections'
import type { Done, DriverConnection, Ending } from '@readsplit/core/pooling'
import { MYSQL2, type Mysql2ServerPool } from '../mysql2/server-pool.ts'
import type { Callback, ConnectionWithSocket, Prepared } from './driver.ts'

/** A flag in the server's status. */
const IN_TRANSACTION = 1

/** A real connection of mysql2's, which one client has taken from the pool of a server and never gives back. */
export class MysqlConnection implements DriverConnection {
  readonly connection: ConnectionWithSocket
  readonly isRefusal = MYSQL2.isRefusal
  /** mysql2 does not tell a command with no callback that its connection is lost, so a stream sets this. */
  onLoss: ((error: Error) => void) | undefined
  readonly #pool: Mysql2ServerPool

  constructor(connection: ConnectionWithSocket, pool: Mysql2ServerPool, onLost: (error: Error) => void) {
    this.connection = connection
    this.#pool = pool
    connection.on('error', (error) => {
      onLost(error)
      this.onLoss?.(error)
    })
    // After the server's last error, such as for KILL, mysql2 closes the connection with no event of its own.
    connection.stream.once('close', () => onLost(Object.assign(lostError(), { fatal: true })))
  }

  get inTransaction(): boolean | undefined {
    const { serverStatus } = this.connection
    return serverStatus === undefined ? undefined : (serverStatus & IN_TRANSACTION) !== 0
  }

  readonly rows: Query = (sql) => MYSQL2.query(this.connection as never, sql)

  /** Prepares a statement only to learn its columns or its error, and frees it again. */
  describe(sql: string, done: Done<unknown>): void {
    this.connection.prepare({ sql }, (error, prepared) => {
      // Older versions of mysql2 cache it, and `execute` would go on using it there after `close`.
      if (!error && this.connection.unprepare(sql) !== prepared) (prepared as Prepared).close()
      done(error, prepared)
    })
  }

  /** The callback for `reset` and `changeUser`. Both undo `prepareConnection`, so it is run again. */
  afterReset(done: Done<unknown>): Callback {
    const fail = (error: unknown): void => {
      MYSQL2.discard(this.connection)
      done(error)
    }
    return (error) =>
      error ? done(error) : Promise.resolve(this.#pool.setUp(this.connection as never)).then(done, fail)
  }

  close(ending: Ending): Promise<unknown> {
    const { connection } = this
    return new Promise((resolve) => {
      if (connection.stream.destroyed) process.nextTick(resolve)
      connection.stream.once('close', () => process.nextTick(resolve))
      if (ending === 'break') MYSQL2.discard(connection)
      else if (ending === 'busy') connection.destroy()
      else connection._realEnd(() => resolve(connection.destroy()))
    })
  }
}
