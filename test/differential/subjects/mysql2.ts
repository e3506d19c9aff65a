import mysql from 'mysql2'
import { createPool } from 'readsplit/mysql2'
import type { Driver, DriverOptions, Lent, Result, Sender } from './driver'

const resultOf = (answer: any): Result =>
  Array.isArray(answer) ? { rows: answer, changed: undefined } : { rows: [], changed: answer.affectedRows }
const first = ([answer]: any[]) => resultOf(answer)

const senderOn = (target: any, promised = target.promise()): Sender => ({
  query: (sql, values) => promised.query(sql, values).then(first),
  byCallback: (sql, values) =>
    new Promise((resolve, reject) => {
      target.query(sql, values, (error: Error, answer: any) => (error ? reject(error) : resolve(resultOf(answer))))
    }),
  prepared: (sql, values) => promised.execute(sql, values).then(first),
  asArrays: (sql) => promised.query({ sql, rowsAsArray: true }).then(first),
  stream: (sql, consume) => consume(target.query(sql).stream({ highWaterMark: 1 })),
})

const lent = (connection: any, promised?: any): Lent => ({
  ...senderOn(connection, promised),
  connection,
  release: (withError) => (promised ?? connection)[withError ? 'destroy' : 'release'](),
})

export function mysql2Driver({ url, poolSize, onConnect, routing }: DriverOptions): Driver {
  const config = { uri: url, connectionLimit: poolSize }
  const pool = routing ? createPool({ ...config, readReplicas: routing }) : mysql.createPool(config)
  if (onConnect) pool.on('connection', (connection) => connection.query(onConnect, () => {}))
  return mysql2DriverOver(pool)
}

export function mysql2DriverOver(pool: mysql.Pool): Driver {
  const promised = pool.promise()
  return {
    ...senderOn(pool, promised),
    pool,
    checkOut: (byCallback) =>
      byCallback
        ? new Promise((resolve, reject) => {
            pool.getConnection((error, connection) => (error ? reject(error) : resolve(lent(connection))))
          })
        : promised.getConnection().then((connection) => lent(connection.connection, connection)),
    end: () => promised.end(),
  }
}
