import { PG, type PgClient, type PgPool, PgServerPool } from '@readsplit/postgres-driver'
import type { DataSource } from 'typeorm'
import { type DriverOptions, libraryOf, postgresConfig } from '../internals.ts'
import type { DriverAdapter } from './adapter.ts'

interface TakesCallback {
  connect(done: (error: unknown, ...lease: PgLease) => void): void
  query(statement: unknown, parameters: unknown, done: (error: unknown, result?: unknown) => void): void
}

type PgLease = readonly [
  connection: PgClient & Pick<TakesCallback, 'query'> & NodeJS.EventEmitter,
  release: (end?: true) => void,
]

/** The server has said that it is closing these connections. Their sockets may not show it yet. */
const closing = new WeakSet<PgLease>()

export function postgresAdapter(dataSource: DataSource): DriverAdapter<PgLease> {
  const { driver } = dataSource
  const { Pool } = libraryOf<{ Pool: new (config: object) => PgPool }>(driver)
  const log = (error: Error): void => dataSource.logger.log('warn', `Postgres pool raised an error. ${error}`)
  return {
    configOf: (options) => postgresConfig(driver, options),
    createPool: (config) => new Pool(config).on('error', (driver.options as DriverOptions).poolErrorHandler ?? log),
    serverPool: (plan, source) => new PgServerPool(plan, source),
    borrow: (pool: TakesCallback, done) => pool.connect((error, ...lease) => done(error, lease)),
    connectionOf: (lease) => lease[0],
    rows: ([connection], sql) => PG.query(connection, sql),
    send(lease, statement, parameters, done) {
      lease[0].query(statement, parameters, (error, result) => {
        if ((error as { severity?: string } | undefined)?.severity === 'FATAL') closing.add(lease)
        done(error, result)
      })
    },
    giveBack: (lease) => lease[1](closing.has(lease) || undefined),
    socketOf: ([{ connection }]) => connection?.stream,
    // TypeORM's runner answers an error by releasing itself, and has the pool end the connection.
    destroy: ([connection]) => connection.emit('error', new Error('The connection could not be cleaned for reuse.')),
    // pg-query-stream closes its cursor, which leaves the connection fit for use.
    stopsWithStream: true,
    standIn: (send) => ({ query: send }),
    // TypeORM hands back the row count with the rows of these two, and the rows alone otherwise.
    rawResult: (sql, rows, affected) => (/^\s*(update|delete)\b/i.test(sql) ? [rows, affected] : rows),
  }
}
