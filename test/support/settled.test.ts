import mysql from 'mysql2/promise'
import pg from 'pg'
import { expect, test } from 'vitest'
import { poolStage } from '../pools/stage'
import { ALL_SERVERS, onEveryClient, onServers, uniqueEmail } from './matrix'
import { findLeaks } from './settled'

onEveryClient(['postgres'], (stage) => {
  test('the count and the pin of a transaction that has not ended are each found', async () => {
    const app = await stage.open()
    await app.transaction(async (tx) => {
      await tx.createUser(uniqueEmail())
      await expect
        .poll(() => findLeaks(stage.cluster), { timeout: 20_000 })
        .toEqual([
          expect.stringContaining("1 in flight on primary of 'default'"),
          expect.stringContaining('is idle in a transaction'),
          "the read used the primary, for the reason 'freshness'",
        ])
    })
  })
})

onServers(ALL_SERVERS, (stage) => {
  const isPostgres = stage.kind === 'postgres'

  test('a client that is not released, and a caller that waits for it, are found', async () => {
    const { raw } = poolStage(stage, true).open({ size: 1 })
    const borrow = () => (isPostgres ? raw.connect() : raw.promise().getConnection())
    const [first, second] = [await borrow(), borrow()]
    const leaks = await findLeaks()
    first.release()
    await second.then((client: any) => client.release())
    expect(leaks).toEqual(['1 leased, 1 waiting'])
  })

  test('a session that is left in a transaction is found', async () => {
    const { url, port } = stage.cluster.primary
    const session: any = await (isPostgres ? new pg.Client(url).connect() : mysql.createConnection(url))
    stage.defer(() => session.end())
    await session.query('BEGIN')
    await session.query(`INSERT INTO users (email) VALUES ('${uniqueEmail()}')`)
    await expect
      .poll(() => findLeaks(stage.cluster), { timeout: 20_000 })
      .toEqual([expect.stringContaining(`is idle in a transaction on port ${port}`)])
    await session.query('ROLLBACK')
  })
})
