import mysql from 'mysql2/promise'
import pg from 'pg'
import { expect, test } from 'vitest'
import { poolStage } from '../pools/stage'
import { ALL_SERVERS, onEveryClient, onServers, uniqueEmail } from './matrix'
import { openClients } from './open-clients'
import { expectSettled } from './settled'

/** A planted leak lasts, so this has only to be long enough for one look on a busy machine. */
const timeoutMs = 2000

onEveryClient(['postgres'], (stage) => {
  test('a transaction that never ends is found', async () => {
    const app = await stage.open()
    await app.transaction(async (tx) => {
      await tx.createUser(uniqueEmail())
      await expect(expectSettled({ timeoutMs })).rejects.toThrow(/1 in flight on primary/)
    })
  })

  test('a pin that is never released is found, though the status counts nothing', async () => {
    const app = await stage.open()
    await app.port()
    const status = app.router.status.bind(app.router)
    const [client] = openClients()
    const router = Object.create(app.router, {
      status: { value: () => ({ ...status(), primary: { ...status().primary, inFlight: 0 } }) },
    })
    Object.assign(client!, { router: () => router, poolCounts: undefined })
    await app.transaction(async (tx) => {
      await tx.createUser(uniqueEmail())
      await expect(expectSettled({ timeoutMs })).rejects.toThrow(/for the reason 'freshness'/)
    })
  })
})

onServers(ALL_SERVERS, (stage) => {
  test('a client that is never released is found', async () => {
    const { raw } = poolStage(stage, true).open()
    const client = await (stage.kind === 'postgres' ? raw.connect() : raw.promise().getConnection())
    stage.defer(() => client.release())
    await expect(expectSettled({ timeoutMs })).rejects.toThrow(/1 leased/)
  })

  test('a session that is left in a transaction is found', async () => {
    const { url, port } = stage.cluster.primary
    const session: any = await (stage.kind === 'postgres' ? new pg.Client(url).connect() : mysql.createConnection(url))
    stage.defer(() => session.end())
    await session.query('BEGIN')
    await session.query(`INSERT INTO users (email) VALUES ('${uniqueEmail()}')`)
    const found = `is idle in a transaction on port ${port}`
    await expect(expectSettled({ healed: stage.cluster, timeoutMs })).rejects.toThrow(found)
    await session.query('ROLLBACK')
  })
})
