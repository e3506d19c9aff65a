import { markAsOurs } from '@readsplit/core/connections'
import { MYSQL2, type Mysql2Connection, type Mysql2Library, Mysql2ServerPool } from '@readsplit/mysql-driver'
import type { DataSource } from 'typeorm'
import { libraryOf, mysqlConfig } from '../internals.ts'
import type { DriverAdapter } from './adapter.ts'

export function mysqlAdapter(dataSource: DataSource): DriverAdapter<Mysql2Connection & NodeJS.EventEmitter> {
  const { driver } = dataSource
  const library = libraryOf<Mysql2Library>(driver)
  const warn = (error: Error): void => dataSource.logger.log('warn', `MySQL connection raised an error. ${error}`)
  const logErrors = markAsOurs((connection: unknown) => (connection as Mysql2Connection).on('error', warn))
  return {
    configOf: (options) => mysqlConfig(driver, options),
    createPool: (config) => library.createPool(config).on('connection', logErrors),
    serverPool: (plan, source) => new Mysql2ServerPool(library, plan, source),
    borrow: (pool: ReturnType<Mysql2Library['createPool']>, done) => pool.getConnection(done as never),
    connectionOf: (connection) => connection,
    rows: MYSQL2.query,
    send: (connection, statement, parameters, done) => void connection.query(statement, parameters, done),
    giveBack: (connection) => connection.release(),
    socketOf: ({ stream }) => stream,
    destroy(connection) {
      connection.destroy()
      // mysql2 only closes its own half, and would go on reading the rest of a result.
      connection.stream?.destroy()
    },
    stopsWithStream: false,
    standIn: (send) => ({
      promise: () => ({
        query: async (statement: unknown, parameters: unknown) => [await send(statement, parameters)],
      }),
      // TypeORM 0.3 uses the callback form.
      query(statement: unknown, parameters: unknown, done: (error: unknown, result?: unknown) => void) {
        send(statement, parameters).then((result) => done(null, result), done)
      },
    }),
    rawResult: (sql, rows, affected) =>
      rows.length > 0 || /^\s*(select|with|call)\b/i.test(sql)
        ? rows
        : { affectedRows: affected, changedRows: affected, insertId: 0 },
  }
}
