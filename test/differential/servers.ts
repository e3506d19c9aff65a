import { setTimeout as delay } from 'node:timers/promises'
import mysql from 'mysql2/promise'
import pg from 'pg'
import { type Cluster, type Row, type Server, startCluster } from '../cluster'
import { CONTENTS, RESET, SCHEMA } from './schema'

export const SERVER_KINDS = ['postgres', 'mariadb'] as const
export type Kind = (typeof SERVER_KINDS)[number]

/** A lower limit lets a program that leaves something behind be shrunk further in the same time. */
export const PATIENCE_MS = Number(process.env.READSPLIT_TEST_PATIENCE_MS ?? 10_000)

/** Polls far more often than `waitFor`, since every program waits here. */
export async function until(condition: () => unknown, failure: string) {
  const deadline = performance.now() + PATIENCE_MS
  while (!(await condition())) {
    if (performance.now() > deadline) throw new Error(failure)
    await delay(1)
  }
}

export async function inTime<T>(work: Promise<T>, failure: string, limitMs = PATIENCE_MS): Promise<T> {
  let timer: NodeJS.Timeout | undefined
  const late = new Promise<never>((_, reject) => {
    timer = setTimeout(() => reject(new Error(failure)), limitMs).unref()
  })
  return Promise.race([work, late]).finally(() => clearTimeout(timer))
}

interface Control {
  query(sql: string): Promise<Row[]>
  end(): Promise<void>
}

async function controlOf(kind: Kind, { adminUrl }: Server): Promise<Control> {
  if (kind === 'mariadb') {
    const connection = await mysql.createConnection({ uri: adminUrl, multipleStatements: true })
    return { query: async (sql) => (await connection.query(sql))[0] as Row[], end: () => connection.end() }
  }
  const client = new pg.Client(adminUrl)
  await client.connect()
  return { query: async (sql) => (await client.query(sql)).rows, end: () => client.end() }
}

const REPLICATION = {
  postgres: {
    // Replay stops before its next record, so there is no need to wait for it.
    pause: 'SELECT pg_wal_replay_pause()',
    resume: 'SELECT pg_wal_replay_resume()',
    position: 'SELECT pg_current_wal_flush_lsn()::text AS value',
    reached: (position: string) => `SELECT pg_last_wal_replay_lsn() >= '${position}' AS value`,
  },
  mariadb: {
    pause: 'STOP SLAVE SQL_THREAD',
    resume: 'START SLAVE SQL_THREAD',
    position: 'SELECT @@gtid_binlog_pos AS value',
    reached: (position: string) => `SELECT MASTER_GTID_WAIT('${position}', 1) = 0 AS value`,
  },
}

/** Under REPEATABLE READ, InnoDB's gap locks would let one tenant deadlock another. */
const SETTINGS = { postgres: {}, mariadb: { 'transaction-isolation': 'READ-COMMITTED', binlog_format: 'ROW' } }

export type Servers = Awaited<ReturnType<typeof startServers>>

/** A primary and a replica, steered through connections that stay open. */
export async function startServers(kind: Kind) {
  const cluster: Cluster = await startCluster(kind, { replicas: 1, settings: SETTINGS[kind] })
  await cluster.primary.query(SCHEMA[cluster.dialect])
  const primary = await controlOf(kind, cluster.primary)
  const replica = await controlOf(kind, cluster.replicas[0]!)
  const sql = REPLICATION[kind]
  let paused = false
  let lastChange: Promise<unknown> = Promise.resolve()

  async function setPaused(wanted: boolean) {
    if (paused !== wanted) lastChange = lastChange.then(() => replica.query(wanted ? sql.pause : sql.resume))
    paused = wanted
    await lastChange
  }

  return {
    cluster,
    pause: () => setPaused(true),
    resume: () => setPaused(false),
    contents: async () => JSON.stringify(await primary.query(CONTENTS)),
    /** The rows of both servers, asked as the administrator. */
    onBoth: async (query: string) => [await primary.query(query), await replica.query(query)].flat(),
    reset: () => primary.query(RESET[cluster.dialect]),
    async sync() {
      await setPaused(false)
      const position = (await primary.query(sql.position))[0]!.value
      await until(async () => (await replica.query(sql.reached(position)))[0]!.value, 'The replica did not catch up')
    },
    /** Frees the locks of a program that went wrong. */
    async cutOff() {
      for (const server of [cluster.primary, ...cluster.replicas]) await server.terminateConnections()
    },
    async stop() {
      await Promise.all([primary.end(), replica.end()])
      await cluster.stop()
    },
  }
}
