import { routerOf, withPrimary, withRequest } from 'readsplit'
import { beforeAll, beforeEach, describe, expect, test } from 'vitest'
import { urlAt, waitFor } from '../cluster'
import { APP } from '../cluster/accounts'
import { poolStage } from '../pools/stage'
import { openApp } from '../support/app'
import { User } from '../support/entities'
import { failureOf } from '../support/failure'
import { startForgetfulProxy } from '../support/lost-reply'
import { BOTH_FAMILIES, CLIENTS, ORMS, onServers, type Stage, uniqueEmail } from '../support/matrix'
import { addressOf, FOLLOWS } from '../support/moving-primary'
import { PATIENT } from '../support/patience'
import type { App, AppOptions, Servers } from '../support/queries'
import { PORT_SQL } from '../support/schema'
import { captureWarnings } from '../support/warnings'
import { typeormOn } from '../typeorm/stage'
import { type ClientStage, forEachClient, openPlain } from './clients'

const insert = (email = uniqueEmail()) => `INSERT INTO users (email) VALUES ('${email}')`

/** A list that fills with how each piece of work has ended: 'done', or the code of its error. */
function outcomesOf(work: Promise<unknown>[]) {
  const outcomes: string[] = []
  for (const each of work) {
    each.then(
      () => outcomes.push('done'),
      (error) => outcomes.push(error.code ?? String(error)),
    )
  }
  return outcomes
}

async function openOn(stage: Stage, orm: App['orm'], options: AppOptions, servers: Servers = stage.cluster) {
  const app = await openApp(orm, servers, { ...PATIENT, ...options })
  stage.defer(() => app.close())
  return app
}

/** The clients go through each outage together, since a restart is slow. */
function withoutPrimary(stage: Stage) {
  const openAll = (options: AppOptions) => Promise.all(CLIENTS.map((orm) => openOn(stage, orm, options)))
  const write = (app: App, count: number) => Array.from({ length: count }, () => withRequest(() => app.query(insert())))

  async function killPrimary(apps: App[]) {
    await stage.cluster.primary.kill()
    for (const app of apps) {
      const isMissed = () => withRequest(() => app.port()).then(() => app.router.status().noPrimary)
      await waitFor(isMissed, `${app.orm} to miss the primary`)
    }
  }

  test('a read is answered while more writes wait than the pool has connections, and they run later', async () => {
    const apps = await openAll({ ...FOLLOWS, poolSize: 5 })
    await killPrimary(apps)
    const writes = outcomesOf(apps.flatMap((app) => write(app, 15)))
    const reads = apps.flatMap((app) => [withRequest(() => app.port()), withRequest(() => app.rawPort())])
    const answered = outcomesOf(reads)
    await waitFor(() => answered.length === reads.length, 'the reads')
    expect(writes).toEqual([])
    expect(new Set(await Promise.all(reads))).toEqual(new Set([stage.cluster.replicas[0]!.port]))
    await stage.cluster.heal()
    await waitFor(() => writes.length === 15 * apps.length, 'the writes')
    expect(new Set(writes)).toEqual(new Set(['done']))
  })

  test('waitMs and maxWaiting count every write, also those that the pool has no room for', async () => {
    const brief = await openAll({ failover: { waitMs: 1000 }, poolSize: 2 })
    const crowded = await openAll({ failover: { waitMs: 60_000, maxWaiting: 8 }, poolSize: 5 })
    const patient = await openOn(stage, 'pool', { failover: { waitMs: 3000 } })
    await killPrimary([...brief, ...crowded, patient])
    const timedOut = brief.map((app) => outcomesOf(write(app, 15)))
    const turnedAway = crowded.map((app) => outcomesOf(write(app, 15)))
    // This one write waits three times as long, so it ends last unless the others wait in turns.
    await failureOf(patient.query(insert()))
    expect.soft(timedOut).toEqual(CLIENTS.map(() => Array(15).fill('READSPLIT_NO_PRIMARY')))
    expect.soft(turnedAway).toEqual(CLIENTS.map(() => Array(7).fill('READSPLIT_NO_PRIMARY')))
  })
}

function wrongLogin(stage: ClientStage) {
  test.each([
    ['a wrong password', { password: 'mistaken' }],
    ['a database that does not exist', { pathname: '/app_missing' }],
  ])('%s under failover gives the error that it gives without readsplit', async (_, mistake) => {
    // The mariadb driver reports a refused login only when its pool gives up.
    const search = stage.orm === 'prisma' && stage.dialect === 'mysql' ? '?acquireTimeout=1000' : ''
    const wrong = ({ url }: { url: string }) => ({ url: Object.assign(new URL(url), mistake, { search }).href })
    const { kind, primary, replicas } = stage.cluster
    const servers = { kind, primary: wrong(primary), replicas: replicas.map(wrong) }
    const control = await failureOf(openPlain(stage, servers.primary.url).then((client) => client.query(insert())))
    const error = await failureOf(
      stage.open({ failover: { waitMs: 3000 } }, servers).then((app) => app.query(insert())),
    )
    expect([error.name, error.code]).toEqual([control.name, control.code])
  })
}

/** Commits a row, and then fails as a server that has been demoted does. */
const HALF_DONE = {
  postgres: `CREATE PROCEDURE half_done(e text) LANGUAGE plpgsql AS $$ BEGIN
    INSERT INTO settings VALUES (gen_random_uuid(), e); COMMIT;
    RAISE 'cannot execute INSERT in a read-only transaction' USING ERRCODE = '25006'; END $$`,
  mysql: `CREATE PROCEDURE half_done(e VARCHAR(190)) BEGIN
    INSERT INTO settings VALUES (UUID(), e);
    SIGNAL SQLSTATE 'HY000' SET MYSQL_ERRNO = 1290, MESSAGE_TEXT = 'running with the --read-only option'; END`,
}

function resending(stage: Stage) {
  const { open } = typeormOn(stage)
  const primary = () => stage.cluster.primary
  const copies = async (email: string) => (await primary().query(`SELECT 1 FROM users WHERE email = '${email}'`)).length
  beforeAll(() => primary().query(HALF_DONE[stage.dialect]))

  /** A data source whose logger and subscriber note what they hear of the statement that has `email` in it. */
  async function observed(email: string, extra: object = {}, beforeSending?: () => Promise<void>) {
    const heard: string[] = []
    const note = (what: string, ...statement: unknown[]) =>
      JSON.stringify(statement).includes(email) && heard.push(what)
    const logger = {
      logQuery: (sql: string, parameters: unknown) => note('logQuery', sql, parameters),
      logQueryError: (_error: unknown, sql: string, parameters: unknown) => note('logQueryError', sql, parameters),
      log() {},
    }
    const db = await open(FOLLOWS, { logger, ...extra })
    db.subscribers.push({
      beforeQuery: async ({ query, parameters }) => note('beforeQuery', query, parameters) && beforeSending?.(),
      afterQuery: ({ query, parameters, success }) => void note(`afterQuery ${success}`, query, parameters),
    })
    return { db, heard }
  }

  /** The primary turns read-only once the statement has its connection, and writable again when that is noticed. */
  async function whileDemoted(email: string, send: (db: any) => Promise<unknown>) {
    stage.defer(() => primary().setReadOnly(false))
    let isDemoted = false
    const { db, heard } = await observed(email, {}, async () => {
      if (!isDemoted) await primary().setReadOnly(true)
      isDemoted = true
    })
    const outcomes = outcomesOf([send(db)])
    await waitFor(() => isDemoted && (outcomes.length > 0 || routerOf(db).status().noPrimary), 'the refusal')
    await primary().setReadOnly(false)
    await waitFor(() => outcomes.length > 0, 'the statement to end')
    return { outcome: outcomes[0], heard: heard.toSorted(), copies: await copies(email) }
  }

  test.each<[string, (db: any, email: string) => Promise<unknown>]>([
    ['query()', (db, email) => db.query(insert(email))],
    ['insert()', (db, email) => db.manager.insert(User, { email })],
  ])('a lone %s that a demoted primary refused is sent again, and shows once', async (_, send) => {
    const email = uniqueEmail()
    expect(await whileDemoted(email, (db) => send(db, email))).toEqual({
      outcome: 'done',
      heard: ['afterQuery true', 'beforeQuery', 'logQuery'],
      copies: 1,
    })
  })

  test('a statement in a transaction is not sent again outside it', async () => {
    const email = uniqueEmail()
    const { copies } = await whileDemoted(email, (db) =>
      db.transaction(async (manager: any) => {
        await manager.query(insert(email))
        throw new Error('Rolled back')
      }),
    )
    expect(copies).toBe(0)
  })

  test('a procedure that was refused after it had committed is not sent again', async () => {
    const email = uniqueEmail()
    const { db, heard } = await observed(email)
    expect((await failureOf(db.query(`CALL half_done('${email}')`))).message).toContain('read-only')
    expect(await primary().query(`SELECT 1 FROM settings WHERE value = '${email}'`)).toHaveLength(1)
    expect(heard.toSorted()).toEqual(['afterQuery false', 'beforeQuery', 'logQuery', 'logQueryError'])
  })

  test('a statement whose reply was lost is not sent again', async () => {
    const email = uniqueEmail()
    const proxy = await startForgetfulProxy(primary().port)
    const { db } = await observed(email, { url: urlAt(primary(), proxy.port) })
    const stored = () => primary().query(`SELECT 1 FROM settings WHERE value = '${email}'`)
    proxy.withholdReplyTo(email)
    const name = stage.dialect === 'postgres' ? 'gen_random_uuid()' : 'UUID()'
    const failure = failureOf(db.query(`INSERT INTO settings VALUES (${name}, '${email}')`))
    await waitFor(async () => (await stored()).length > 0, 'the statement to run')
    proxy.cut()
    await failure
    expect(await stored()).toHaveLength(1)
  })
}

function hooksAfterPromotion(stage: Stage) {
  test('prepareConnection and credentials serve a promoted replica as the primary', async () => {
    const { cluster } = stage
    const [old, successor] = [cluster.primary, cluster.replicas[0]!]
    const withoutPassword = ({ url }: { url: string }) => ({ url: Object.assign(new URL(url), { password: '' }).href })
    const servers = { kind: stage.kind, primary: withoutPassword(old), replicas: [withoutPassword(successor)] }
    const [set, label] =
      stage.dialect === 'postgres'
        ? ["SELECT set_config('app.label', $1, false)", "current_setting('app.label')"]
        : ['SET @label = ?', '@label']
    const options: AppOptions = {
      ...FOLLOWS,
      credentials: () => ({ password: APP.password }),
      prepareConnection: async (connection, { name, role, port }) => {
        await connection.query(set, [`${name} as the ${role} on ${port}`])
      },
    }
    const apps = await Promise.all(CLIENTS.map((orm) => openOn(stage, orm, options, servers)))
    for (const app of apps) expect(await withRequest(() => app.port())).toBe(successor.port)
    await cluster.switchOver(old, successor)
    try {
      for (const app of apps) {
        const hasMoved = () => app.router.status().primary.address === addressOf(successor)
        await waitFor(hasMoved, `${app.orm} to find the new primary`)
        await app.query(`INSERT INTO settings VALUES ('label of ${app.orm}', ${label})`)
        expect(await withPrimary(() => app.port())).toBe(successor.port)
        await waitFor(async () => (await withRequest(() => app.port())) === old.port, 'the old primary to serve reads')
      }
      expect(await successor.query("SELECT value FROM settings WHERE name LIKE 'label of %'")).toEqual(
        apps.map(() => ({ value: `replica-1 as the primary on ${successor.port}` })),
      )
    } finally {
      await cluster.switchOver(successor, old)
    }
  })
}

function transactionsAcrossPromotion(stage: Stage) {
  test('transactions wait for a new primary while a read goes ahead, and then keep to the pool’s size', async () => {
    const { cluster } = stage
    const successor = cluster.replicas[0]!
    const pool = poolStage(stage, true).open({ size: 3 }, FOLLOWS)
    pool.raw.on('error', () => {})
    const SESSIONS =
      stage.kind === 'postgres'
        ? "SELECT count(*)::int FROM pg_stat_activity WHERE usename = 'app'"
        : "SELECT count(*) FROM information_schema.processlist WHERE user = 'app'"
    await withRequest(pool.role)
    await cluster.primary.kill()
    await waitFor(() => withRequest(pool.role).then(() => routerOf(pool.raw).status().noPrimary), 'the loss to be seen')

    const transactions = Array.from({ length: 9 }, () =>
      pool.lend(async (client) => {
        for (const sql of ['BEGIN', insert()]) await client.rows(sql)
        const seen = { port: await client.value(PORT_SQL[stage.dialect]), sessions: await client.value(SESSIONS) }
        await client.rows('COMMIT')
        return seen
      }),
    )
    const ended = outcomesOf(transactions)
    const read = withRequest(pool.role)
    const answered = outcomesOf([read])
    await waitFor(() => answered.length > 0, 'the read')
    expect([await read, ended]).toEqual(['replica', []])

    await cluster.failOver()
    const seen = await Promise.all(transactions)
    expect(seen.map(({ port }) => port)).toEqual(Array(9).fill(successor.port))
    // One more is the probe's.
    expect(Math.max(...seen.map(({ sessions }) => sessions), await stage.connectionsTo(successor))).toBeLessThanOrEqual(
      4,
    )
  })
}

onServers(
  BOTH_FAMILIES,
  (stage) => {
    beforeEach(() => void captureWarnings(''))
    describe('with no primary', () => withoutPrimary(stage))
    describe('with a wrong login', () => forEachClient(stage, wrongLogin))
    describe.runIf(ORMS.includes('typeorm'))('TypeORM', () => resending(stage))
    // These come last, since the second promotion cannot be undone.
    describe('with a promotion', () => {
      hooksAfterPromotion(stage)
      transactionsAcrossPromotion(stage)
    })
  },
  { replicas: 1 },
)
