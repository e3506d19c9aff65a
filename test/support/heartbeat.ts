import pg from 'pg'
import { getToken, withRequest } from 'readsplit'
import { afterAll, afterEach, beforeAll, describe, expect, test } from 'vitest'
import { type Cluster, type Server, startCluster, waitFor } from '../cluster'
import { openApp } from './app'
import { CLIENTS, type OrmStage, type Stage, uniqueEmail } from './matrix'
import { outsideWriter } from './outside-writer'
import { PATIENT } from './patience'
import type { App, AppOptions, OrmName, Servers } from './queries'
import { createSchema } from './schema'
import { expectSettled } from './settled'

export const CREATE_HEARTBEAT = 'CREATE TABLE readsplit_heartbeat (id integer PRIMARY KEY, beat bigint NOT NULL)'

/** No test passes by waiting out a time window, and none fails because a busy machine took longer than the default. */
export const HEARTBEAT = { ...PATIENT, positions: 'heartbeat', stickyMs: 600_000, maxWaitMs: 20_000 } as const

/** How many times the row has been raised, give or take a constant. */
export async function countOn(server: Server) {
  const [row] = await server.adminQuery(`SELECT beat % ${2 ** 42} AS count FROM readsplit_heartbeat`)
  return Number(row?.count ?? 0)
}

export async function withTables(starting: Promise<Cluster>) {
  const cluster = await starting
  try {
    await cluster.primary.query(CREATE_HEARTBEAT)
    await createSchema(cluster)
  } catch (error) {
    await cluster.stop()
    throw error
  }
  return cluster
}

/** A publisher and one subscriber. Pausing leaves the subscription enabled, and blocks it at the next change to data. */
export async function startLogical(): Promise<Cluster> {
  const source = await withTables(startCluster('postgres', { replicas: 0, settings: { wal_level: 'logical' } }))
  const target = await withTables(startCluster('postgres', { replicas: 0 }))
  const [primary, subscriber] = [source.primary, target.primary]
  let lock: pg.Client | undefined
  let marks = 0

  async function pause() {
    lock = new pg.Client(subscriber.adminUrl)
    await lock.connect()
    await lock.query('BEGIN; LOCK TABLE users, settings IN EXCLUSIVE MODE')
  }

  async function resume() {
    await lock?.end()
    lock = undefined
  }

  async function sync() {
    const name = `mark-${++marks}`
    await primary.query(`INSERT INTO settings VALUES ('${name}', '')`)
    const copied = "NOT EXISTS (SELECT FROM pg_subscription_rel WHERE srsubstate <> 'r')"
    const sql = `SELECT 1 FROM settings WHERE name = '${name}' AND ${copied}`
    await waitFor(async () => (await subscriber.query(sql)).length > 0, 'the subscriber to catch up', 45_000)
  }

  async function stop() {
    await resume()
    await Promise.all([source.stop(), target.stop()])
  }

  await subscriber.adminQuery("ALTER SYSTEM SET wal_retrieve_retry_interval = '50ms'")
  await subscriber.adminQuery('SELECT pg_reload_conf()')
  await primary.adminQuery('CREATE PUBLICATION everything FOR TABLE users, settings, readsplit_heartbeat')
  await subscriber.adminQuery(`CREATE SUBSCRIPTION everything CONNECTION '${primary.adminUrl}' PUBLICATION everything`)
  await sync()
  return { ...source, replicas: [subscriber], pause, resume, sync, heal: () => resume().then(sync), stop }
}

export interface HeartbeatStage extends Pick<Stage, 'cluster' | 'dialect' | 'roleOf' | 'defer'> {
  /** An application with `HEARTBEAT`, which is closed after the test. */
  open(orm: OrmName, options?: AppOptions, servers?: Partial<Servers>): Promise<App>
  writer(): ReturnType<typeof outsideWriter>
}

/** One cluster, which has the schema and the heartbeat's table, for all the tests that `define` makes. */
export function onCluster(name: string, start: () => Promise<Cluster>, define: (stage: HeartbeatStage) => void) {
  describe(name, () => {
    let cluster: Cluster
    const cleanUps: (() => unknown)[] = []
    beforeAll(async () => {
      cluster = await start()
    })
    afterEach(async () => {
      await cluster.resume()
      try {
        await expectSettled()
      } finally {
        for (const cleanUp of cleanUps.splice(0).reverse()) await cleanUp()
        await cluster.heal()
      }
    })
    afterAll(() => cluster?.stop())
    const stage: HeartbeatStage = {
      get cluster() {
        return cluster
      },
      get dialect() {
        return cluster.dialect
      },
      roleOf: async (port) => (Number(await port) === cluster.primary.port ? 'primary' : 'replica'),
      defer: (cleanUp) => void cleanUps.push(cleanUp),
      async open(orm, options, servers) {
        const app = await openApp(orm, { ...cluster, ...servers }, { ...HEARTBEAT, ...options })
        stage.defer(() => app.close())
        return app
      },
      writer: () => outsideWriter(stage as unknown as OrmStage),
    }
    define(stage)
  })
}

export const tokenAfterWrite = (app: App, email = uniqueEmail()) =>
  withRequest(() => app.createUser(email).then(getToken))

/** What the heartbeat promises, with `reads` reads at each stronger level. */
export function provesFreshness(stage: HeartbeatStage, reads: number) {
  const { open, roleOf } = stage

  /** One statement, so that the row and the port come from the same server. */
  async function look(app: App, email: string, token?: string) {
    const sql = `SELECT port, (SELECT count(*) FROM users WHERE email = '${email}') AS found FROM answering_server`
    const [{ port, found }] = await withRequest(() => app.query(sql), { token })
    return { found: Number(found) === 1, role: await roleOf(port) }
  }

  const serves = (app: App) =>
    waitFor(async () => (await roleOf(withRequest(() => app.port()))) === 'replica', 'a replica to serve')

  describe.each(CLIENTS)('%s', (orm) => {
    test("another router honours a token, and uses a replica as soon as that has the token's write", async () => {
      const [writer, reader] = [await open(orm), await open(orm)]
      const untilOnReplica = (email: string, token?: string) =>
        waitFor(async () => {
          const { found, role } = await look(reader, email, token)
          expect(found).toBe(true)
          return role === 'replica'
        }, 'a replica to meet the token')
      for (let round = 0; round < reads / 30; round++) {
        const email = uniqueEmail()
        await untilOnReplica(email, await tokenAfterWrite(writer, email))
      }

      await stage.cluster.pause()
      const email = uniqueEmail()
      const token = await tokenAfterWrite(writer, email)
      expect(await look(reader, email)).toEqual({ found: false, role: 'replica' })
      for (let i = 0; i < 10; i++) expect(await look(reader, email, token)).toEqual({ found: true, role: 'primary' })
      await stage.cluster.resume()
      await untilOnReplica(email, token)
    })

    test.for(['request', 'strong'] as const)(
      "at '%s', replicas serve another client's commits, and never without them",
      { timeout: 180_000 },
      async (consistency) => {
        const writer = await stage.writer()
        const [app, hasty] = [await open(orm, { consistency }), await open(orm, { consistency, maxWaitMs: 50 })]
        await serves(app)
        expect(await writer.readBeside(app, consistency, reads)).toEqual({ reads, stale: 0, onReplicas: reads })

        await serves(hasty)
        await stage.cluster.pause()
        await writer.write()
        for (let i = 0; i < 5; i++) {
          expect(await withRequest(() => writer.read(hasty))).toEqual({ stale: false, role: 'primary' })
        }
      },
    )

    test('a replica that falls more than maxLagMs behind gets no reads until it has caught up', async () => {
      const writer = await stage.writer()
      const app = await open(orm, { maxLagMs: 500 })
      await serves(app)
      await stage.cluster.pause()
      await writer.write()
      const writtenAt = performance.now()
      await waitFor(async () => {
        await withRequest(() => app.port())
        if (performance.now() - writtenAt <= 500) return false
        return app.router.status().replicas.every(({ state, lagMs = 0 }) => state === 'lagging' && lagMs >= 500)
      }, 'the lag to be measured')
      expect(await withRequest(() => writer.read(app))).toEqual({ stale: false, role: 'primary' })
      await stage.cluster.resume()
      await waitFor(async () => {
        const { stale, role } = await withRequest(() => writer.read(app))
        expect(stale).toBe(false)
        return role === 'replica'
      }, 'reads to return')
    })
  })
}
