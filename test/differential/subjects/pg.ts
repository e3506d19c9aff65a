import { createHash } from 'node:crypto'
import pg from 'pg'
import QueryStream from 'pg-query-stream'
import { ReplicatedPool } from 'readsplit/pg'
import type { Driver, DriverOptions, Lent, Result, Sender } from './driver'

const resultOf = ({ rows, rowCount }: pg.QueryResult): Result => ({ rows, changed: rowCount ?? undefined })
const nameOf = (sql: string) => createHash('sha1').update(sql).digest('hex')

const senderOn = (target: any): Omit<Sender, 'stream'> => ({
  query: (sql, values) => target.query(sql, values).then(resultOf),
  byCallback: (sql, values) =>
    new Promise((resolve, reject) => {
      target.query(sql, values, (error: Error, result: any) => (error ? reject(error) : resolve(resultOf(result))))
    }),
  prepared: (text, values) => target.query({ name: nameOf(text), text, values }).then(resultOf),
  asArrays: (text) => target.query({ text, rowMode: 'array' }).then(resultOf),
})

const lent = (client: any, release: (error?: Error) => void): Lent => ({
  ...senderOn(client),
  connection: client,
  stream: (sql, consume) => consume(client.query(new QueryStream(sql, [], { batchSize: 1 }))),
  release: (withError) => release(withError ? new Error('The client is not wanted again') : undefined),
})

export function pgDriver({ url, poolSize, onConnect, startUp, routing }: DriverOptions): Driver {
  const config = { connectionString: url, max: poolSize, idleTimeoutMillis: 0, options: startUp }
  const pool = routing ? new ReplicatedPool({ ...config, readReplicas: routing }) : new pg.Pool(config)
  pool.on('error', () => {}).on('connect', (client) => client.on('error', () => {}))
  if (onConnect) pool.on('connect', (client) => client.query(onConnect, () => {}))
  return pgDriverOver(pool)
}

export function pgDriverOver(pool: pg.Pool): Driver {
  const checkOut = (byCallback = false) =>
    byCallback
      ? new Promise<Lent>((resolve, reject) => {
          pool.connect((error, client, done) => (error ? reject(error) : resolve(lent(client, done))))
        })
      : pool.connect().then((client) => lent(client, client.release))

  return {
    ...senderOn(pool),
    pool,
    checkOut,
    // pg streams only on a client.
    async stream(sql, consume) {
      const client = await checkOut()
      return client.stream(sql, consume).finally(() => client.release(false))
    },
    isAtRest: () => pool.waitingCount === 0 && pool.idleCount === pool.totalCount,
    end: () => pool.end(),
  }
}
