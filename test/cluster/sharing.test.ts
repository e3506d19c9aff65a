import mysql from 'mysql2/promise'
import pg from 'pg'
import { describe, expect, onTestFinished, test } from 'vitest'
import { ALL_SERVERS } from '../support/matrix'
import { STALLS } from '../support/patience'
import { borrowCluster } from '../support/shared-cluster'
import type { Cluster } from '.'

describe.each(ALL_SERVERS)('%s', (kind) => {
  const isPostgres = kind === 'postgres'

  async function borrowAfter(use: (cluster: Cluster) => Promise<unknown>) {
    const first = await borrowCluster(kind)
    await use(first.cluster).finally(first.giveBack)
    const { cluster, giveBack } = await borrowCluster(kind)
    onTestFinished(giveBack)
    return { cluster, isSame: cluster === first.cluster }
  }

  test('a cluster is lent again, without the rows, databases and accounts of its last use', STALLS, async () => {
    const leaveThings = async ({ primary, replicas }: Cluster) => {
      await primary.query("INSERT INTO users (email) VALUES ('left@example.com'); CREATE TABLE extra (n int)")
      await primary.query('CREATE DATABASE app_extra')
      await primary.adminQuery('CREATE USER extra')
      await replicas[0]!.pause()
      await replicas[1]!.kill()
    }
    const { cluster, isSame } = await borrowAfter(leaveThings)
    expect(isSame).toBe(true)
    for (const server of [cluster.primary, ...cluster.replicas])
      expect(await server.query('SELECT * FROM users')).toEqual([])
    await leaveThings(cluster)
  })

  const changes: Record<string, (cluster: Cluster) => Promise<unknown>> = {
    'a promotion': (cluster) => cluster.switchOver(cluster.primary, cluster.replicas[0]!),
    "a change to a replica's setting": ({ replicas }) =>
      replicas[1]!.adminQuery(isPostgres ? "ALTER SYSTEM SET work_mem = '5MB'" : 'SET GLOBAL wait_timeout = 77'),
    "a change to the application's account": ({ primary }) =>
      primary.adminQuery(isPostgres ? "ALTER ROLE app SET work_mem = '5MB'" : 'GRANT PROCESS ON *.* TO app'),
    'a client that stays connected': async ({ primary: { url } }) => {
      const client: any = await (isPostgres ? new pg.Client(url).connect() : mysql.createConnection(url))
      // It is lost when its cluster is stopped.
      client.on('error', () => {})
    },
    ...(!isPostgres && {
      'a write on a replica': ({ replicas }) => replicas[0]!.adminQuery("INSERT INTO settings VALUES ('a', 'b')"),
    }),
  }

  test.each(Object.keys(changes))('a cluster is replaced after %s', async (name) => {
    expect((await borrowAfter(changes[name]!)).isSame).toBe(false)
  })
})
