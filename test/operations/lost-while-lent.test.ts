import { PgServerPool } from '@readsplit/postgres-driver'
import pg from 'pg'
import { expect, test } from 'vitest'
import { onServers } from '../support/matrix'

onServers(
  ['postgres'],
  (stage) => {
    test('a connection that ends before its borrower listens fails its query, not the process', async () => {
      const replica = stage.cluster.replicas[0]!
      const pools = new PgServerPool({ role: 'replica', readOnlySessions: true } as any, { config: () => undefined })
      const pool = new pg.Pool({ connectionString: replica.url })
      pools.adopt(pool as any)
      stage.defer(() => pool.end())
      const client = await pool.connect()
      stage.defer(() => client.release(true))
      const ended = new Promise((resolve) => client.once('end', resolve))
      await replica.terminateConnections()
      await ended
      await expect(client.query('SELECT 1')).rejects.toThrow('connection error')
    })
  },
  { replicas: 1 },
)
