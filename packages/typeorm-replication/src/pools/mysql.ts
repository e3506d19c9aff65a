import { ownListener } from '@readsplit/core/connections'
import {
  type Callback,
  MYSQL2,
  type Mysql2Connection,
  type Mysql2Library,
  Mysql2ServerPool,
} from '@readsplit/mysql-driver'
import type { DataSource } from 'typeorm'
import { driverOf, mysqlConfig, mysqlLibrary } from '../internals.ts'
import type { DriverKind } from './pool.ts'

export function mysqlKind(dataSource: DataSource): DriverKind<Mysql2Connection> {
  const driver = driverOf(dataSource)
  const library = mysqlLibrary<Mysql2Library>(driver)
  const warn = (error: Error): void => dataSource.logger.log('warn', `MySQL connection raised an error. ${error}`)
  const logErrors = ownListener((connection: unknown) => (connection as Mysql2Connection).on('error', warn))
  return {
    configOf: (options) => mysqlConfig(driver, options),
    create: (config) => library.createPool(config).on('connection', logErrors),
    serverPool: (plan, source) => new Mysql2ServerPool(library, plan, source),
    connectionOf: (connection) => connection,
    rows: MYSQL2.query,
    send: (connection, statement, parameters, done) => void connection.query(statement, parameters, done),
    giveBack: (connection) => connection.release(),
    watch(connection, onLost) {
      connection.on('error', onLost)
      return () => connection.off('error', onLost)
    },
    stopsWithStream: false,
    abandon(connection) {
      connection.destroy()
      // mysql2 only closes its own half, and would go on reading the rest of the result.
      connection.stream?.destroy()
    },
    standIn: (send) => ({
      promise: () => ({
        query: async (statement: unknown, parameters: unknown) => [await send(statement, parameters)],
      }),
      // TypeORM 0.3 uses the callback form.
      query(statement: unknown, parameters: unknown, callback: Callback<unknown>) {
        send(statement, parameters).then(
          (result) => callback(null, result),
          (error) => callback(error, undefined),
        )
      },
    }),
    rawResult: (sql, rows, affected) =>
      rows.length > 0 || /^\s*(select|with|call)\b/i.test(sql)
        ? rows
        : { affectedRows: affected, changedRows: affected, insertId: 0 },
  }
}
