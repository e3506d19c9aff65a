import pg from 'pg'
import {
  getToken,
  routerOf,
  withConsistency,
  withDatabase,
  withPrimary,
  withReadOnly,
  withReplica,
  withRequest,
} from 'readsplit'
import { createPool } from 'readsplit/mysql2'
import { ReplicatedPool } from 'readsplit/pg'
import { describe, expect, test } from 'vitest'
import { waitFor } from '../cluster'
import { openApp } from '../support/app'
import { failureOf } from '../support/failure'
import { BOTH_FAMILIES, ORMS, onServers, record, uniqueEmail } from '../support/matrix'
import { PATIENT } from '../support/patience'
import { PORT_SQL } from '../support/schema'
import { captureWarnings } from '../support/warnings'
import { calledWith, type PoolStage, poolStage, type Sender } from './stage'

const REFUSED = { code: 'READSPLIT_READ_ONLY' }
const insert = (email = uniqueEmail()) => `INSERT INTO users (email) VALUES ('${email}')`
const has = async (sender: Sender, email: string) =>
  (await sender.rows(`SELECT id FROM users WHERE email = '${email}'`)).length === 1

describe.each([
  ['pg', (config: any) => new ReplicatedPool(config)],
  ['mysql2', (config: any) => createPool(config)],
])('%s refuses by name', (_, create) => {
  const primary = { host: '127.0.0.1' }
  test.each([
    ['databases.archive.models', { readReplicas: { databases: { archive: { primary, models: ['User'] } } } }],
    ['primaryOnly[0]', { readReplicas: { primaryOnly: [class User {}] } }],
    ['maxLag', { readReplicas: { maxLag: 1 } }],
    ['readOnly', { readOnly: true }],
    ['replicas', { replicas: [] }],
    ['readReplica', { readReplica: {} }],
    ['replicas[0]', { readReplicas: { replicas: [undefined] } }],
    ['replicas[0]', { readReplicas: { replicas: [new pg.Pool(primary)] } }],
    ['replicas[0]', { readReplicas: { replicas: [{ user: 'app' }] } }],
  ])('%s', (name, config) => {
    const error = { code: expect.stringMatching(/^READSPLIT_INVALID_/), message: expect.stringContaining(name) }
    expect(() => create({ ...primary, ...config })).toThrow(expect.objectContaining(error))
  })
})

function scopes(stage: PoolStage) {
  const { open, roleOf } = stage

  test('each statement of a client obeys the scope that sent it', async () => {
    const client = await withPrimary(open().connect)
    const sent = [client.role(), withPrimary(client.role), client.role()]
    expect(await Promise.all(sent)).toEqual(['replica', 'primary', 'replica'])
    const optIn = open({}, { defaultRoute: 'primary' })
    expect([await optIn.role(), await withReplica(optIn.role)]).toEqual(['primary', 'replica'])
  })

  test('a callback runs in its own request, also after a wait for the pool', async () => {
    const pool = open({ size: 1 })
    const PORT = PORT_SQL[stage.dialect]
    const thenRead = (sql: string) =>
      withRequest(async () => {
        const [, answer] = await calledWith((done) => pool.raw.query(sql, () => pool.raw.query(PORT, done)))
        return roleOf((answer.rows ?? answer)[0].port)
      })
    const roles = await Promise.all([insert(), PORT, insert(), PORT].map(thenRead))
    expect(roles).toEqual(['primary', 'replica', 'primary', 'replica'])
  })

  test('a client that is kept across requests sees what each of them wrote elsewhere', async () => {
    const pool = open()
    const client = await pool.connect()
    await stage.cluster.pause()
    const email = uniqueEmail()
    const token = await withRequest(async () => {
      expect(await client.role()).toBe('replica')
      await pool.rows(insert(email))
      expect(await has(client, email)).toBe(true)
      return getToken()
    })
    const found = () => has(client, email)
    expect([await withRequest(found), await withRequest(found, { token })]).toEqual([false, true])
    for (const level of ['request', 'strong'] as const)
      expect(await withRequest(() => withConsistency(level, found))).toBe(true)
  })

  test('a read-only transaction begins on a server that has its request’s writes', async () => {
    const pool = open()
    const email = uniqueEmail()
    await stage.cluster.pause()
    await pool.lend(async (client) => {
      await pool.rows(insert(email))
      await client.rows('START TRANSACTION READ ONLY')
      expect(await has(client, email)).toBe(true)
      await client.rows('COMMIT')
    })
  })

  test('primaryOnly names tables, and anything unknown uses the primary', async () => {
    const pool = open({}, { primaryOnly: ['answering_server'] })
    const routes = record({ router: routerOf(pool.raw) }, 'route')
    await withRequest(async () => {
      await pool.role()
      await pool.rows('SELECT port FROM answering_server')
      await failureOf(pool.rows('FROBNICATE'))
    })
    expect(routes.map(({ role }) => role)).toEqual(['replica', 'primary', 'primary'])
  })

  test('a client’s settings follow it to a named database, where it cannot go from a transaction', async () => {
    const { primary } = stage.cluster
    await primary.query('CREATE DATABASE app_archive')
    const databases = { archive: { primary: Object.assign(new URL(primary.url), { pathname: 'app_archive' }).href } }
    const [set, read] =
      stage.kind === 'postgres'
        ? ["SET app.zone = '+01:00'", "SELECT current_database()::text AS db, current_setting('app.zone') AS zone"]
        : ["SET time_zone = '+01:00'", 'SELECT DATABASE() AS db, @@time_zone AS zone']
    const pool = open({ size: 1 }, { databases })
    await pool.rows(set)
    await pool.lend(async (client) => {
      const ask = () => withDatabase('archive', () => client.rows(read))
      expect(await ask()).toEqual([{ db: 'app_archive', zone: '+01:00' }])
      await client.rows('BEGIN')
      await expect(ask()).rejects.toMatchObject({ code: 'READSPLIT_DATABASE_SWITCH' })
      await client.rows('ROLLBACK')
    })
  })

  test('replicas that are found later get a client’s settings, and those that go lose its connections', async () => {
    const [first, second] = stage.cluster.replicas
    let urls = [first!.url]
    const pool = open({ size: 1 }, { replicas: [], discover: () => urls, discoverEveryMs: 100 })
    const [set, zone] =
      stage.kind === 'postgres'
        ? ["SET app.zone = '+01:00'", "current_setting('app.zone')"]
        : ["SET time_zone = '+01:00'", '@@time_zone']
    await pool.rows(set)
    const client = await pool.connect()
    const servedBy = (port: number) =>
      waitFor(async () => {
        const [row] = await withRequest(() => client.rows(`${PORT_SQL[stage.dialect]}, ${zone} AS zone`))
        expect(row!.zone).toBe('+01:00')
        return row!.port === port
      }, 'the replica to serve')
    await servedBy(first!.port)
    urls = [second!.url]
    await servedBy(second!.port)
    await waitFor(async () => (await stage.connectionsTo(first!)) === 0, 'its connections to close')
  })

  test('a replica that is given as settings takes the rest from the primary', async () => {
    const { port } = stage.cluster.replicas[1]!
    const pool = open({}, { replicas: [{ host: '127.0.0.1', port, name: 'east' }] })
    expect(await pool.value(PORT_SQL[stage.dialect])).toBe(port)
    const handle = routerOf(stage.kind === 'postgres' ? pool.raw : pool.raw.promise())
    expect(handle.status().replicas).toMatchObject([{ name: 'east', state: 'healthy' }])
  })
}

function readOnlyRules(stage: PoolStage) {
  const { open } = stage

  test('a refused write leaves its client and its transaction usable', async () => {
    const client = await open().connect()
    const email = uniqueEmail()
    const refused = () => failureOf(withReadOnly(() => client.rows(insert())))
    expect(await refused()).toMatchObject(REFUSED)
    await client.rows('BEGIN')
    await client.rows(insert(email))
    expect(await refused()).toMatchObject(REFUSED)
    await client.rows('COMMIT')
    expect(await has(client, email)).toBe(true)
  })

  test('a deployment skips or diverts by table, and answers in the driver’s shape', async () => {
    const diverted: unknown[] = []
    const pool = open({}, { readOnly: { onWrite: { users: 'skip', posts: (write) => void diverted.push(write) } } })
    const email = uniqueEmail()
    const [, result] = await calledWith((done) => pool.raw.query(insert(email), done))
    expect(result).toMatchObject(stage.kind === 'postgres' ? { command: 'INSERT', rowCount: 0 } : { affectedRows: 0 })
    expect(await withPrimary(() => has(pool, email))).toBe(false)
    await pool.rows('DELETE FROM posts')
    expect(diverted).toMatchObject([{ table: 'posts', sql: 'DELETE FROM posts' }])
    await expect(pool.rows('DELETE FROM settings')).rejects.toMatchObject(REFUSED)
  })

  test('a setting is never skipped with a write', async () => {
    const pool = open({ multipleStatements: true }, { readOnly: { onWrite: 'skip' } })
    const set = stage.kind === 'postgres' ? "SET app.tenant = 'a'" : "SET @tenant = 'a'"
    await expect(pool.rows(`${set}; ${insert()}`)).rejects.toMatchObject(REFUSED)
  })

  if (stage.kind !== 'postgres') return
  test.each(['RESET ALL', 'DISCARD ALL'])('%s is no write', async (reset) => {
    for (const readOnly of [false, true, { onWrite: 'skip' } as const]) {
      const pool = open({ size: 1 }, { readOnly })
      await withRequest(async () => {
        await pool.rows("SET app.tenant = 'a'")
        await pool.rows(reset)
        expect(await pool.value("SELECT current_setting('app.tenant')")).toBe('')
        expect(await getToken()).toBeUndefined()
      })
      expect(await withRequest(pool.role)).toBe('replica')
    }
  })
}

function besideOrms(stage: PoolStage) {
  test.each(ORMS)('a pool and %s share pins and tokens, both ways', async (orm) => {
    const app = await openApp(orm, stage.cluster, PATIENT)
    stage.defer(() => app.close())
    const pool = stage.open()
    const sides = [
      { write: (email: string) => pool.rows(insert(email)), read: app.hasUser },
      { write: app.createUser, read: (email: string) => has(pool, email) },
    ]
    expect([await pool.role(), await stage.roleOf(app.port())]).toEqual(['replica', 'replica'])
    await stage.cluster.pause()
    for (const { write, read } of sides) {
      const email = uniqueEmail()
      const token = await withRequest(async () => {
        await write(email)
        expect(await read(email)).toBe(true)
        return getToken()
      })
      const found = () => read(email)
      expect([await withRequest(found), await withRequest(found, { token })]).toEqual([false, true])
    }
  })
}

/** A promotion cannot be undone, so this has a cluster to itself. */
function failover(stage: PoolStage) {
  test('clients take their settings to a new primary, and one with a lock is told that it has gone', async () => {
    captureWarnings('')
    const { cluster } = stage
    const successor = cluster.replicas[0]!
    const pool = stage.open({}, { failover: { waitMs: 60_000 } })
    const [set, zone, lock] =
      stage.kind === 'postgres'
        ? ["SET app.zone = '+01:00'", "current_setting('app.zone')", 'SELECT pg_advisory_lock(1)']
        : ["SET time_zone = '+01:00'", '@@time_zone', "SELECT GET_LOCK('one', 0)"]
    const holder = await pool.connect()
    for (const emitter of [pool.raw, holder.raw]) emitter.on('error', () => {})
    await holder.rows(lock)
    pool.raw.on(stage.kind === 'postgres' ? 'connect' : 'connection', (client: any) => client.query(set))
    const client = await pool.connect()
    await withPrimary(client.role)
    await cluster.switchOver(cluster.primary, successor)
    // A write that is under way as the primary changes may fail.
    await waitFor(() => routerOf(pool.raw).status().primary.address?.includes(`:${successor.port}/`), 'the new primary')
    await client.rows(`INSERT INTO settings VALUES ('zone', ${zone})`)
    expect(await successor.query('SELECT value FROM settings')).toEqual([{ value: '+01:00' }])
    await failureOf(holder.rows(insert()))
    expect(await successor.query('SELECT id FROM users')).toEqual([])
  })
}

onServers(BOTH_FAMILIES, (servers) => {
  const stage = poolStage(servers, true)
  describe('scopes', () => scopes(stage))
  describe('read-only rules', () => readOnlyRules(stage))
  describe('beside an ORM', () => besideOrms(stage))
})

describe('failover', () => onServers(BOTH_FAMILIES, (servers) => failover(poolStage(servers, true))))
