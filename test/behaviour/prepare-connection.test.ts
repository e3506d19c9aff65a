import { inspect } from 'node:util'
import { PrismaPg } from '@prisma/adapter-pg'
import pg from 'pg'
import { getToken, withDatabase, withPrimary, withRequest } from 'readsplit'
import { replicate } from 'readsplit/typeorm'
import { beforeAll, beforeEach, describe, expect, test } from 'vitest'
import { waitFor } from '../cluster'
import { poolStage } from '../pools/stage'
import { clientsOn } from '../prisma/clients'
import { failureOf } from '../support/failure'
import { ALL_SERVERS, CLIENTS, ORMS, onServers, type Stage, uniqueEmail } from '../support/matrix'
import { PATIENT } from '../support/patience'
import type { AppOptions } from '../support/queries'
import { captureWarnings } from '../support/warnings'
import { typeormOn } from '../typeorm/stage'
import { type ClientStage, forEachClient } from './clients'

type Prepare = NonNullable<AppOptions['prepareConnection']>
type Query = (sql: string) => Promise<any>

const SCHEMA = {
  postgres: `CREATE VIEW this_connection AS
    SELECT pg_backend_pid() AS id, current_setting('port')::int AS port, current_setting('app.label', true) AS label`,
  mysql: `
    CREATE FUNCTION label() RETURNS VARCHAR(99) NO SQL RETURN @label;
    CREATE VIEW this_connection AS SELECT CONNECTION_ID() AS id, server_port() AS port, label() AS label`,
}
const WHO = 'SELECT id, port, label FROM this_connection'

/** A `prepareConnection` that labels each connection with its role, and notes the calls. */
function labelling(stage: Stage) {
  const calls: { server: Parameters<Prepare>[1]; connection: string }[] = []
  const nameOf = ({ port, id }: any) => `${port}/${id}`
  const set = stage.dialect === 'postgres' ? "SELECT set_config('app.label', $1, false)" : 'SET @label = ?'
  const prepareConnection: Prepare = async (connection, server) => {
    const [row] = await connection.query(WHO)
    await connection.query(set, [`${server.role} ${server.port}`])
    calls.push({ server, connection: nameOf(row) })
  }

  /** Which connection answers, once it has been shown to be on a server of that role, and prepared for it. */
  async function answering(role: 'primary' | 'replica', query: Query) {
    const [row] = await withRequest(() => (role === 'primary' ? withPrimary(() => query(WHO)) : query(WHO)))
    expect([await stage.roleOf(Number(row.port)), row.label]).toEqual([role, `${role} ${row.port}`])
    return nameOf(row)
  }

  /** A burst of reads on each server, so that idle and new connections both answer. */
  async function expectAllPrepared(query: Query) {
    for (const role of ['primary', 'replica'] as const) {
      await Promise.all(Array.from({ length: 8 }, () => answering(role, query)))
    }
    expect(new Set(calls.map(({ connection }) => connection)).size).toBe(calls.length)
  }

  return { calls, prepareConnection, answering, expectAllPrepared }
}

function onEachConnection(stage: ClientStage) {
  test('it runs once on each connection that does the application’s work, and on no probe', async () => {
    const { calls, prepareConnection, answering } = labelling(stage)
    const warnings = captureWarnings('READSPLIT_CONNECTION_SETUP')
    const app = await stage.open({ prepareConnection, poolSize: 1 })
    const used = new Set<string>()
    for (let round = 0; round < 3; round++) {
      used.add(await answering('primary', app.query))
      used.add(await answering('replica', app.query))
    }
    used.add(await answering('primary', (sql) => app.transaction((tx) => tx.query(sql))))
    used.add(await answering('replica', (sql) => app.readOnlyTransaction((tx) => tx.query(sql))))
    expect(calls.map(({ connection }) => connection).sort()).toEqual([...used].sort())
    const { primary, replicas } = stage.cluster
    expect(calls.map(({ server }) => server).toSorted((a, b) => a.name.localeCompare(b.name))).toEqual([
      { name: 'primary', role: 'primary', host: '127.0.0.1', port: primary.port },
      { name: 'replica-1', role: 'replica', host: '127.0.0.1', port: replicas[0]!.port },
    ])
    expect(warnings).toEqual([])
  })
}

function inEveryClient(stage: ClientStage) {
  test('it is waited for under a burst, and runs on connections that replace lost ones', async () => {
    const { prepareConnection, expectAllPrepared } = labelling(stage)
    const app = await stage.open({ prepareConnection, poolSize: 3 })
    await expectAllPrepared(app.query)
    for (const server of [stage.cluster.primary, ...stage.cluster.replicas]) await server.terminateConnections()
    await waitFor(async () => {
      const reads = [withPrimary(() => app.query(WHO)), withRequest(() => app.query(WHO))]
      const rows = (await Promise.all(reads)).flat()
      for (const { label, port } of rows) expect(label).toBe(`${await stage.roleOf(Number(port))} ${port}`)
      return Number(rows[1].port) === stage.cluster.replicas[0]!.port
    }, 'both servers to answer again')
  })

  test('it runs on a named database, and on a replica that is added later', async () => {
    const { prepareConnection, expectAllPrepared } = labelling(stage)
    const { primary, replicas } = stage.cluster
    const databases = { archive: { primary: primary.url, replicas: [replicas[0]!.url] } }
    const app = await stage.open({ prepareConnection, replicas: [], databases })
    await expectAllPrepared((sql) => withDatabase('archive', () => app.query(sql)))
    await app.router.addReplica(replicas[0]!.url)
    await expectAllPrepared(app.query)
  })

  test('it pins nothing, whatever it sends', async () => {
    const prepareConnection: Prepare = async (connection, { role }) => {
      if (role === 'primary') await connection.query("DELETE FROM settings WHERE name = 'none'")
    }
    const app = await stage.open({ prepareConnection, poolSize: 3 })
    await withRequest(async () => {
      await Promise.all([1, 2, 3].map(() => withPrimary(() => app.port())))
      expect([await stage.roleOf(app.port()), await getToken()]).toEqual(['replica', undefined])
    })
  })

  test.each<[string, Prepare]>([
    ['throws', () => Promise.reject(new Error('No such tenant'))],
    ['sends a statement that fails', async (connection) => void (await connection.query('SELECT * FROM nowhere'))],
  ])('a read moves on when it %s on a replica', async (_, fail) => {
    const { prepareConnection } = labelling(stage)
    const app = await stage.open({
      prepareConnection: (connection, server) =>
        (server.role === 'replica' ? fail : prepareConnection)(connection, server),
    })
    const label = `primary ${stage.cluster.primary.port}`
    expect(await withRequest(() => app.query(WHO))).toMatchObject([{ label }])
    expect(await withRequest(() => app.readOnlyTransaction((tx) => tx.query(WHO)))).toMatchObject([{ label }])
  })

  test('a write fails with its error and has not run, and the next connection is tried afresh', async () => {
    const { prepareConnection, answering } = labelling(stage)
    let isBroken = false
    const app = await stage.open({
      poolSize: 1,
      prepareConnection(connection, server) {
        if (isBroken) throw new Error('No such tenant')
        return prepareConnection(connection, server)
      },
    })
    await answering('primary', app.query)
    isBroken = true
    await stage.cluster.primary.terminateConnections()
    const email = uniqueEmail()
    // The first write may still be given the connection that was ended.
    const failsWithIt = async () => inspect(await failureOf(app.createUser(email))).includes('No such tenant')
    await waitFor(failsWithIt, 'the error of prepareConnection')
    expect(await failsWithIt()).toBe(true)
    expect(await stage.cluster.primary.query(`SELECT id FROM users WHERE email = '${email}'`)).toEqual([])
    isBroken = false
    await app.createUser(email)
    await answering('primary', app.query)
  })

  test.each(['SET ROLE limited', {}])('%j in place of a function is refused by name', async (given) => {
    expect(await failureOf(stage.open({ prepareConnection: given as any }))).toMatchObject({
      code: 'READSPLIT_INVALID_OPTION',
      message: expect.stringMatching(/prepareConnection.*function/),
    })
  })
}

function inPrisma(stage: Stage) {
  const { plain, routed } = clientsOn(stage)

  test('a second $extends of one client may have the same function, and no other', async () => {
    const { prepareConnection, expectAllPrepared } = labelling(stage)
    const base = plain()
    for (const prisma of [routed({ prepareConnection }, base), routed({ prepareConnection }, base)]) {
      await expectAllPrepared((sql) => prisma.$queryRawUnsafe(sql))
    }
    expect(() => routed({ prepareConnection: async () => {} }, base)).toThrow('prepareConnection')
  })

  if (stage.kind !== 'postgres') return

  test('it runs on a pg.Pool of the application’s, also on the connections that it has already', async () => {
    const { prepareConnection, expectAllPrepared } = labelling(stage)
    const pool = new pg.Pool({ connectionString: stage.cluster.primary.url, max: 3 })
    stage.defer(() => pool.end())
    await Promise.all([pool.query('SELECT 1'), pool.query('SELECT 1')])
    const prisma = routed({ prepareConnection }, plain({ adapter: new PrismaPg(pool) }))
    await expectAllPrepared((sql) => prisma.$queryRawUnsafe(sql))
  })
}

function inTypeorm(stage: Stage) {
  const { plain, start } = typeormOn(stage)

  test('it runs after replicate(), also on the connections that the data source has already', async () => {
    const { prepareConnection, expectAllPrepared } = labelling(stage)
    const db = await start(plain({ poolSize: 3 }))
    await Promise.all([db.query('SELECT 1'), db.query('SELECT 1')])
    await replicate(db, { ...PATIENT, replicas: [stage.cluster.replicas[0]!.url], prepareConnection })
    await expectAllPrepared((sql) => db.query(sql))
  })
}

function inMysql2(stage: Stage) {
  test.each(['reset()', 'resetOnRelease', 'changeUser()'])('it runs again after %s', async (how) => {
    const { prepareConnection, answering } = labelling(stage)
    const options = { size: 1, resetOnRelease: how === 'resetOnRelease' }
    const pool = poolStage(stage, true).open(options, { prepareConnection })
    const expectPrepared = async (query: Query) => [
      await answering('replica', query),
      await answering('primary', query),
    ]
    const client = await pool.connect()
    await expectPrepared(client.rows)
    if (how === 'reset()') await client.raw.promise().reset()
    if (how === 'changeUser()') await client.raw.promise().changeUser({ database: 'app' })
    await expectPrepared(client.rows)
    client.release()
    await expectPrepared(pool.rows)
  })
}

onServers(
  ALL_SERVERS,
  (stage) => {
    beforeAll(async () => {
      await stage.cluster.primary.query(SCHEMA[stage.dialect])
      await stage.cluster.sync()
    })
    beforeEach(() => void captureWarnings(''))
    forEachClient(stage, (client) => {
      onEachConnection(client)
      if (stage.kind !== 'mysql') inEveryClient(client)
    })
    if (stage.kind === 'mysql') return
    if (ORMS.includes('prisma')) describe('Prisma', () => inPrisma(stage))
    if (ORMS.includes('typeorm')) describe('TypeORM', () => inTypeorm(stage))
    if (CLIENTS.includes('pool') && stage.kind === 'mariadb') describe('mysql2', () => inMysql2(stage))
  },
  { replicas: 1 },
)
