import { Kysely, MysqlDialect, sql } from 'kysely'
import { routerOf, withPrimary, withRequest } from 'readsplit'
import { describe, expect, test } from 'vitest'
import { waitFor } from '../cluster'
import { failureOf } from '../support/failure'
import { onServers, record, uniqueEmail } from '../support/matrix'
import { PORT_SQL } from '../support/schema'
import { calledWith, onBothPools, type PoolStage } from './stage'

const PORT = PORT_SQL.mysql

function escaping(stage: PoolStage) {
  const QUOTED = "x' OR 1 = 1 -- \\"
  const ways: [string, (connection: any) => string][] = [
    ['escape()', (connection) => `SELECT ${connection.escape(QUOTED)} AS word`],
    ['format()', (connection) => connection.format('SELECT ? AS word', [QUOTED])],
    ['escape() of the promise wrapper', (connection) => `SELECT ${connection.promise().escape(QUOTED)} AS word`],
  ]

  test.each(ways)('%s on a connection just taken follows the server’s NO_BACKSLASH_ESCAPES', async (_, build) => {
    const onAll = (mode: string) =>
      Promise.all(
        [stage.cluster.primary, ...stage.cluster.replicas].map((server) =>
          server.adminQuery(`SET GLOBAL sql_mode = ${mode}`),
        ),
      )
    stage.defer(() => onAll('DEFAULT'))
    await onAll("'NO_BACKSLASH_ESCAPES'")
    const pool = stage.open()
    // The second is taken when the pool has met the server, and the connection itself has not.
    for (const client of [await pool.connect(), await pool.connect()]) {
      const text = build(client.raw)
      expect([await client.value(text), await withPrimary(() => client.value(text))]).toEqual([QUOTED, QUOTED])
    }
  })
}

function statements(stage: PoolStage) {
  async function preparedOnServers() {
    let total = 0
    for (const server of [stage.cluster.primary, ...stage.cluster.replicas]) {
      total += Number((await server.adminQuery("SHOW GLOBAL STATUS LIKE 'Prepared_stmt_count'"))[0]!.Value)
    }
    return total
  }
  const noneStay = () => waitFor(async () => (await preparedOnServers()) === 0, 'no statement to stay prepared', 5000)
  const onEachServer = async (execute: () => Promise<any>) => {
    const answers = [await withRequest(execute), await withPrimary(execute)]
    expect(await Promise.all(answers.map(([[row]]) => stage.roleOf(row.port)))).toEqual([stage.reader, 'primary'])
  }

  test.each<[string, (connection: any, text: string) => Promise<unknown>]>([
    [
      'unprepare() of a text',
      (connection, text) => onEachServer(() => connection.execute(text, [1])).then(() => connection.unprepare(text)),
    ],
    [
      'unprepare() of options',
      async (connection, text) => {
        await onEachServer(() => connection.execute({ sql: text, rowsAsArray: false }, [1]))
        connection.unprepare({ sql: text, rowsAsArray: false })
      },
    ],
    [
      'close() of a statement',
      async (connection, text) => {
        const statement = await connection.prepare(text)
        await withRequest(() => statement.execute([1]))
        await withPrimary(() => statement.execute([1]))
        await statement.close()
      },
    ],
  ])('%s frees it on every server', async (_, useAndFree) => {
    await noneStay()
    const connection = (await stage.open().connect()).raw.promise()
    for (let count = 0; count < 5; count++) await useAndFree(connection, `${PORT}, ? + ${count} AS n`)
    await noneStay()
    await onEachServer(() => connection.execute(`${PORT}, ? + 9 AS n`, [1]))
    expect(await preparedOnServers()).toBeGreaterThan(0)
  })

  test('a value that execute() refuses gets the driver’s error, and nothing else happens', async () => {
    const pool = stage.open({ size: 1 })
    const retries = stage.routed ? record({ router: routerOf(pool.raw) }, 'retry') : []
    await pool.lend(async (client) => {
      await client.rows("SET time_zone = '+03:00'")
      const error = await failureOf(client.raw.promise().execute(`${PORT}, ? AS n`, [undefined]))
      expect(error.message).toContain('must not contain undefined')
    })
    const ask = () => pool.rows(`${PORT}, @@time_zone AS zone`)
    const [{ port, zone }] = (await withRequest(ask)) as [any]
    expect([await stage.roleOf(port), zone, retries]).toEqual([stage.reader, '+03:00', []])
  })
}

function config(stage: PoolStage) {
  const MOMENT = "CAST('2020-01-02 00:00:00' AS DATETIME)"
  const BOTH = ['query', 'execute']
  const CHANGES: [
    name: string,
    change: object,
    expression: string,
    values: unknown,
    answer: unknown,
    methods: string[],
  ][] = [
    ['timezone, for rows', { timezone: '+05:00' }, MOMENT, undefined, new Date('2020-01-01T19:00:00Z'), BOTH],
    ['timezone, for values', { timezone: '+05:00' }, '?', [new Date(0)], '1970-01-01 05:00:00.000', ['query']],
    ['namedPlaceholders', { namedPlaceholders: true }, ':word', { word: 'a' }, 'a', BOTH],
    ['dateStrings', { dateStrings: true }, MOMENT, undefined, '2020-01-02 00:00:00', BOTH],
    ['queryFormat', { queryFormat: (text: string) => text.replace('<n>', '7') }, '<n>', undefined, 7, ['query']],
  ]

  describe.each(['in a connection listener', 'by a borrower who has read'])('changed %s', (where) => {
    test.each(CHANGES)('config.%s holds on every server', async (_, change, expression, values, answer, methods) => {
      const pool = stage.open({ size: 1 })
      if (where === 'in a connection listener') {
        pool.raw.on('connection', (connection: any) => Object.assign(connection.config, change))
      }
      const client = await pool.connect()
      if (where !== 'in a connection listener') {
        await withRequest(client.role)
        Object.assign(client.raw.config, change)
      }
      for (const method of methods) {
        const ask = async () => (await client.raw.promise()[method](`${PORT}, ${expression} AS answer`, values))[0][0]
        const rows = [await withRequest(ask), await withPrimary(ask)]
        expect(rows.map((row) => row.answer)).toEqual([answer, answer])
        expect(await stage.roleOf(rows[0].port)).toBe(stage.reader)
      }
    })
  })
}

function stopping(stage: PoolStage) {
  const sleepers = () => stage.sleepersOn(stage.cluster.primary)
  const stored = (email: string) => stage.cluster.primary.query('SELECT id FROM users WHERE email = ?', [email])

  test.each(['kill session', 'cancel query'] as const)(
    'a slow insert that Kysely aborts with %j leaves no row',
    async (inflightQueryAbortStrategy) => {
      const db = new Kysely({ dialect: new MysqlDialect({ pool: stage.open().raw }) })
      const [email, abort] = [uniqueEmail(), new AbortController()]
      // An interrupted SLEEP() may return 1 instead of failing, so the row depends on its result.
      const insert = sql`INSERT INTO users (email) SELECT ${email} FROM (SELECT SLEEP(8) AS woken) s WHERE woken = 0`
      const failure = failureOf(insert.execute(db, { signal: abort.signal, inflightQueryAbortStrategy }))
      await waitFor(sleepers, 'the insert to start')
      const kills = async () => (await stage.cluster.primary.adminQuery("SHOW GLOBAL STATUS LIKE 'Com_kill'"))[0]!.Value
      const before = await kills()
      abort.abort()
      await failure
      await waitFor(async () => (await sleepers()) === 0, 'the insert to end')
      expect([await stored(email), Number(await kills()) - Number(before)]).toEqual([[], 1])
    },
  )

  test('destroy() does not fail the statement that is running', async () => {
    const pool = stage.open()
    const [client, holder] = [await pool.connect(), await pool.connect()]
    const email = uniqueEmail()
    for (const text of ['BEGIN', `INSERT INTO users (email) VALUES ('${email}')`]) await holder.rows(text)
    let hasEnded = false
    const insert = `INSERT INTO users (email) VALUES ('${email}')`
    void calledWith((done) => client.raw.query(insert, done)).then(() => (hasEnded = true))
    const running = 'SELECT 1 FROM information_schema.processlist WHERE info = ?'
    await waitFor(async () => (await stage.cluster.primary.adminQuery(running, [insert])).length, 'the insert to wait')
    client.destroy()
    await holder.rows('SELECT 1')
    expect(hasEnded).toBe(false)
    await holder.rows('COMMIT')
  })
}

onServers(
  ['mariadb'],
  (servers) =>
    onBothPools(servers, (stage) => {
      describe('escaping', () => escaping(stage))
      describe('prepared statements', () => statements(stage))
      describe('config', () => config(stage))
      describe('stopping a statement', () => stopping(stage))
    }),
  { replicas: 1 },
)
