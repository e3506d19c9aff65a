import { once } from 'node:events'
import { Readable } from 'node:stream'
import mysql from 'mysql2'
import { createConnection } from 'mysql2/promise'
import { withPrimary, withRequest } from 'readsplit'
import { describe, expect, test } from 'vitest'
import { waitFor } from '../cluster'
import { ADMIN } from '../cluster/accounts'
import { failureOf } from '../support/failure'
import { onServers, uniqueEmail } from '../support/matrix'
import { PORT_SQL } from '../support/schema'
import { calledWith, collect, onBothPools, type PoolStage } from './stage'

const PORT = PORT_SQL.mysql
const series = (length: number) => `${PORT}, seq AS n FROM seq_1_to_${length}`
const MISSING = 'SELECT * FROM no_such_table'
const NO_TABLE = { code: 'ER_NO_SUCH_TABLE' }

function queries(stage: PoolStage) {
  const { open, roleOf, reader } = stage

  test.each(['query', 'execute'])('%s gives rows and fields, in each of its forms', async (method) => {
    const pool = open()
    const sql = `${PORT}, CONCAT(?) AS word`
    for (const target of [pool.raw, (await pool.connect()).raw]) {
      const answers = [
        await calledWith((done) => target[method](sql, ['a'], done)),
        await calledWith((done) => target[method](sql.replace('?', "'a'"), done)),
        await calledWith((done) => target[method]({ sql }, ['a'], done)),
        await calledWith((done) => target[method]({ sql, values: ['a'] }, done)),
        [null, ...(await target.promise()[method](sql, ['a']))],
        [null, ...(await target.promise()[method]({ sql, values: ['a'] }))],
      ]
      for (const answer of answers) {
        expect(answer).toMatchObject([null, [{ word: 'a' }], [{ name: 'port' }, { name: 'word' }]])
        expect(await roleOf(answer[1][0].port)).toBe(reader)
      }
    }
  })

  test.each(['query', 'execute'])('%s takes named placeholders, and options for its rows', async (method) => {
    const sql = `${PORT}, CONCAT(:word) AS word`
    const [[row]] = await open({ namedPlaceholders: true }).raw.promise()[method](sql, { word: 'a' })
    expect([await roleOf(row.port), row.word]).toEqual([reader, 'a'])
    const pool = open().raw.promise()
    expect((await pool[method]({ sql, namedPlaceholders: true }, { word: 'a' }))[0]).toMatchObject([{ word: 'a' }])
    expect((await pool[method]({ sql: 'SELECT 1, 2', rowsAsArray: true }))[0]).toEqual([[1, 2]])
    const typeCast = (_field: unknown, next: () => unknown) => `cast ${next()}`
    expect((await pool[method]({ sql: 'SELECT 1 AS n', typeCast }))[0]).toEqual([{ n: 'cast 1' }])
  })

  test('the pool’s options apply on every server', async () => {
    const pool = open({ dateStrings: true, decimalNumbers: true, multipleStatements: true, timezone: '+02:00' })
    const ask = () => pool.rows("SELECT DATE '2020-01-02' AS day, 1.5 AS n; SELECT ? AS at", [new Date(0)])
    const expected = [[{ day: '2020-01-02', n: 1.5 }], [{ at: '1970-01-01 02:00:00.000' }]]
    expect([await ask(), await withPrimary(ask)]).toEqual([expected, expected])
  })

  test('SQL that values or queryFormat put into a statement counts', async () => {
    const locking = [mysql.raw('FOR UPDATE')]
    expect(await roleOf(open().value(`${PORT} FROM seq_1_to_1 ?`, locking))).toBe('primary')
    const pool = open({ queryFormat: (sql: string) => sql.replace('<port>', '@@port').replace('<lock>', 'FOR UPDATE') })
    expect(await roleOf(pool.value('SELECT <port>'))).toBe(reader)
    expect(await roleOf(pool.value('SELECT <port> FROM seq_1_to_1 <lock>'))).toBe('primary')
  })

  test('values may be changed as soon as query has returned', async () => {
    const { raw } = await open().connect()
    const batch = [1, 2]
    const answer = calledWith((done) => raw.query('SELECT CONCAT(?) AS word', [batch], done))
    batch.length = 0
    expect((await answer)[1]).toEqual([{ word: '12' }])
  })

  test('a question mark inside a value is not filled in again', async () => {
    const rows = await open().rows('SELECT ? AS a, ? AS b', ['? :x', "'\\"])
    expect(rows).toEqual([{ a: '? :x', b: "'\\" }])
  })

  test('values are escaped for the session’s sql_mode', async () => {
    const client = await open().connect()
    await client.rows("SET sql_mode = 'NO_BACKSLASH_ESCAPES'")
    const word = "it's a \\ sign\\"
    const echo = () => client.value('SELECT ?', [word])
    expect([await echo(), await echo(), await withPrimary(echo)]).toEqual([word, word, word])
    expect(await client.value(`SELECT ${client.raw.escape(word)}`)).toBe(word)
    const queued = await open().connect()
    const sent = [queued.rows("SET sql_mode = 'NO_BACKSLASH_ESCAPES'"), queued.value('SELECT ?', [word])]
    expect((await Promise.all(sent))[1]).toBe(word)
  })

  test('a write gives its header, and what it leaves can be asked for', async () => {
    const client = await open().connect()
    const header: any = await client.rows('INSERT INTO users SET ?', [{ email: uniqueEmail() }])
    expect(header).toMatchObject({ affectedRows: 1 })
    expect(await client.value('SELECT LAST_INSERT_ID()')).toBe(header.insertId)
    expect(await client.value('SELECT CONNECTION_ID()')).toBe(client.raw.threadId)
  })

  test('a connection’s thread is never a replica’s, since it would be killed on the primary', async () => {
    const client = await open().connect()
    await client.role()
    const before = client.raw.threadId
    await withPrimary(client.role)
    await withRequest(client.role)
    const after = client.raw.threadId
    expect(after).toBe(await client.value('SELECT CONNECTION_ID()'))
    expect([null, after]).toContain(before)
  })

  test('what a read leaves can be asked for', async () => {
    const pool = open()
    await pool.lend(async (client) => {
      await client.rows('SELECT SQL_CALC_FOUND_ROWS seq FROM seq_1_to_9 LIMIT 2')
      expect(await client.value('SELECT FOUND_ROWS()')).toBe(9)
    })
    await pool.lend(async (client) => {
      await client.rows('SELECT seq FROM seq_1_to_3')
      expect(await client.value('SELECT FOUND_ROWS()')).toBe(3)
    })
    await pool.lend(async (client) => {
      await client.rows("SELECT CAST('x' AS SIGNED)")
      expect(await client.rows('SHOW WARNINGS')).toMatchObject([{ Code: 1292 }])
    })
  })

  test('errors are the driver’s, and the connection stays usable', async () => {
    const pool = open({ size: 1 })
    expect(await failureOf(pool.rows(MISSING))).toMatchObject({ ...NO_TABLE, errno: 1146, sql: MISSING })
    await expect(pool.raw.promise().execute(MISSING)).rejects.toMatchObject(NO_TABLE)
    await expect(pool.raw.promise().execute('SELECT ?', [undefined])).rejects.toThrow('must not contain undefined')
    const client = await pool.connect()
    await expect(client.raw.promise().execute('SELECT ?', [undefined])).rejects.toThrow('must not contain undefined')
    expect(await calledWith((done) => client.raw.execute(MISSING, done))).toMatchObject([NO_TABLE])
    expect(await client.role()).toBe(reader)
  })

  test('a statement’s timeout applies to a read', async () => {
    const sql = 'SELECT SLEEP(2)'
    const late = open({}, { functions: { read: ['sleep'] } })
      .raw.promise()
      .query({ sql, timeout: 10 })
    await expect(late).rejects.toMatchObject({ code: 'PROTOCOL_SEQUENCE_TIMEOUT' })
  })

  test('a prepared statement runs, pins if it writes, and closes', async () => {
    const pool = open({ size: 2 })
    const connection = (await pool.connect()).raw.promise()
    const insert = await connection.prepare('INSERT INTO users (email) VALUES (?)')
    const count = await connection.prepare('SELECT COUNT(*) AS n FROM users WHERE email = ?')
    const email = uniqueEmail()
    await withRequest(async () => {
      await insert.execute([email])
      expect(await pool.role()).toBe('primary')
      expect((await count.execute([email]))[0]).toEqual([{ n: 1 }])
    })
    await Promise.all([insert.close(), count.close()])
    await expect(connection.prepare(MISSING)).rejects.toMatchObject(NO_TABLE)
    await connection.execute('SELECT 1')
    connection.unprepare('SELECT 1')
    expect((await connection.execute('SELECT 1 AS n'))[0]).toEqual([{ n: 1 }])
  })

  test('transaction helpers and statements that are sent together run in order', async () => {
    const client = await open().connect()
    const connection = client.raw.promise()
    const email = uniqueEmail()
    const count = () => client.value('SELECT COUNT(*) FROM users WHERE email = ?', [email])
    const insert = () => connection.execute('INSERT INTO users (email) VALUES (?)', [email])
    const undone = [count(), connection.beginTransaction(), insert(), count(), connection.rollback(), count()]
    const kept = [connection.beginTransaction(), insert(), connection.commit(), connection.ping(), count()]
    const counts = (await Promise.all([...undone, ...kept])).filter((answer) => typeof answer === 'number')
    expect(counts).toEqual([0, 1, 0, 1])
  })

  test('the pool and its connections escape and format', async () => {
    const pool = open()
    const { raw } = await pool.connect()
    for (const target of [pool.raw, pool.raw.promise(), raw, raw.promise()]) {
      const texts = [target.escape("a'b"), target.escapeId('a`b'), target.format('SELECT ?', [1])]
      expect(texts).toEqual(["'a\\'b'", '`a``b`', 'SELECT 1'])
    }
    expect([pool.raw.constructor.name, raw.constructor.name]).toEqual(['Pool', 'PoolConnection'])
    expect(raw.config).toMatchObject({ database: 'app', port: stage.cluster.primary.port })
    expect(pool.raw.config).toMatchObject({ connectionLimit: 4, connectionConfig: { database: 'app' } })
  })

  test('LOAD DATA reads from the caller’s stream', async () => {
    const pool = open()
    const name = uniqueEmail()
    const infileStreamFactory = () => Readable.from([Buffer.from(`${name}\tloaded\n`)])
    await withRequest(async () => {
      await pool.raw.promise().query({ sql: "LOAD DATA LOCAL INFILE 'x' INTO TABLE settings", infileStreamFactory })
      expect(await pool.value('SELECT value FROM settings WHERE name = ?', [name])).toBe('loaded')
    })
  })
}

function streams({ open, roleOf, reader }: PoolStage) {
  test('with no callback, a query emits its fields, rows and end', async () => {
    const pool = open()
    const { raw } = await pool.connect()
    for (const start of [(sql: string) => pool.raw.query(sql), raw.query.bind(raw), raw.execute.bind(raw)]) {
      const events: unknown[] = []
      const query = start(series(2))
      query.on('fields', (fields: unknown[]) => events.push(fields.length)).on('result', (row: any) => events.push(row))
      await once(query, 'end')
      expect(events).toMatchObject([2, { n: 1 }, { n: 2 }])
      expect(await roleOf((events[1] as any).port)).toBe(reader)
      expect(await once(start(MISSING), 'error')).toMatchObject([NO_TABLE])
    }
  })

  test('a query with a callback is returned with its SQL, and ends', async () => {
    const { raw } = await open().connect()
    const query = raw.query('SELECT ?', [1], () => {})
    expect(query.sql).toBe('SELECT 1')
    await once(query, 'end')
  })

  test('a stream gives every row, fails with the server’s error, and can be left early', async () => {
    const pool = open({ size: 1 })
    const rows = await collect(pool.raw.query(series(3000)).stream({ highWaterMark: 5 }))
    expect([rows.length, await roleOf(rows[0].port)]).toEqual([3000, reader])
    await expect(collect(pool.raw.query(MISSING).stream())).rejects.toMatchObject(NO_TABLE)
    for await (const row of pool.raw.query(series(3000)).stream({ highWaterMark: 5 })) if (row.n === 3) break
    const { raw } = await pool.connect()
    expect(await collect(raw.execute(series(100)).stream({ highWaterMark: 5 }))).toHaveLength(100)
  })

  test('a stream that is not read holds the rows back', async () => {
    const pool = open()
    const stream = pool.raw.query(series(3000)).stream({ highWaterMark: 5 })
    await once(stream, 'readable')
    await pool.role()
    expect(stream.readableLength).toBeLessThan(10)
    expect(await collect(stream)).toHaveLength(3000)
  })

  test('pause() holds the rows back until resume()', async () => {
    const pool = open()
    const { raw } = await pool.connect()
    let rows = 0
    const query = raw.query(series(50)).on('result', () => ++rows === 1 && raw.promise().pause())
    await once(query, 'result')
    await pool.role()
    expect(rows).toBe(1)
    await Promise.all([once(query, 'end'), raw.promise().resume()])
    expect(rows).toBe(50)
  })
}

function lending(stage: PoolStage) {
  const { open, reader } = stage
  const allClosed = () =>
    waitFor(async () => {
      const servers = [stage.cluster.primary, ...stage.cluster.replicas]
      const open = "SELECT 1 FROM information_schema.processlist WHERE user = 'app' AND db = 'information_schema'"
      return (await Promise.all(servers.map((server) => server.adminQuery(open)))).flat().length === 0
    }, 'every connection to close')

  test('events follow each loan', async () => {
    const pool = open({ size: 1 })
    const events: unknown[][] = []
    for (const name of ['connection', 'acquire', 'enqueue', 'release']) {
      pool.raw.promise().on(name, (connection: unknown) => events.push([name, connection]))
    }
    const client = await pool.connect()
    await client.role()
    await withPrimary(client.role)
    const waiting = pool.connect()
    client.release()
    const { raw } = await waiting
    pool.raw.releaseConnection(raw)
    expect(events.map(([name]) => name)).toEqual(['connection', 'acquire', 'enqueue', 'release'])
    expect(events.map(([, connection]) => connection === client.raw)).toEqual([true, true, false, true])
  })

  test('a second release() does not lend a connection twice', async () => {
    const pool = open()
    const client = await pool.connect()
    client.release()
    client.raw.release()
    expect((await pool.connect()).raw).not.toBe((await pool.connect()).raw)
  })

  test('waitForConnections and queueLimit refuse callers', async () => {
    const impatient = open({ size: 1, waitForConnections: false })
    await impatient.connect()
    await expect(impatient.role()).rejects.toThrow('No connections available')
    const short = open({ size: 1, queueLimit: 1 })
    const client = await short.connect()
    const queued = short.role()
    await expect(short.role()).rejects.toThrow('Queue limit reached')
    client.release()
    expect(await queued).toBe(reader)
  })

  test.each([
    ['destroy()', {}],
    ['maxIdle', { maxIdle: 0 }],
    ['gracefulEnd', { gracefulEnd: true }],
  ])('%s closes all of a connection’s sockets, and makes room', async (how, options) => {
    const pool = open({ size: 1, ...options })
    const client = await pool.connect()
    await client.rows('USE information_schema')
    await client.role()
    await withPrimary(client.role)
    if (how === 'destroy()') client.destroy()
    else if (how === 'maxIdle') client.release()
    else await client.raw.promise().end()
    await allClosed()
    expect(await pool.value('SELECT DATABASE()')).toBe('app')
  })

  test('end() lets a running statement finish, closes everything, and refuses the rest', async () => {
    const pool = open({ size: 1 })
    const client = await pool.connect()
    await client.rows('USE information_schema')
    await withPrimary(client.role)
    const running = client.role()
    const queued = failureOf(pool.role())
    await pool.end()
    expect(await running).toBe(reader)
    expect(await queued).toMatchObject({ message: 'Pool is closed.' })
    await expect(pool.role()).rejects.toThrow('Pool is closed.')
    await expect(client.role()).rejects.toThrow('closed state')
    await allClosed()
  })

  test('set-up in a connection listener reaches every server, and pins nothing', async () => {
    const pool = open()
    pool.raw.on('connection', (connection: any) => {
      connection.query('SET time_zone = ?', ['+03:00'])
      connection.query('SET SESSION group_concat_max_len = 77')
    })
    const ask = async () => {
      const [row] = await pool.rows(`${PORT}, @@time_zone AS zone, @@group_concat_max_len AS length`)
      return [await stage.roleOf(row!.port), row!.zone, row!.length]
    }
    await withRequest(async () => {
      expect(await Promise.all([ask(), ask(), ask()])).toEqual(Array(3).fill([reader, '+03:00', 77]))
      expect(await withPrimary(ask)).toEqual(['primary', '+03:00', 77])
    })
  })

  test('changeUser applies to every later statement, drops the session, and stays with its connection', async () => {
    const pool = open()
    const client = await pool.connect()
    await client.rows("SET time_zone = '+03:00'")
    await client.role()
    await client.raw.promise().changeUser({ ...ADMIN, database: 'mysql' })
    const WHO = 'SELECT CURRENT_USER() AS user, DATABASE() AS db, @@time_zone AS zone'
    const expected = [{ user: 'admin@%', db: 'mysql', zone: 'SYSTEM' }]
    for (let read = 0; read < 3; read++) expect(await withRequest(() => client.rows(WHO))).toEqual(expected)
    expect(await withPrimary(() => client.rows(WHO))).toEqual(expected)
    expect(await pool.rows(WHO)).toMatchObject([{ user: 'app@%', db: 'app' }])
  })

  test.each(['resetOnRelease', 'reset()'])('%s clears the session on every server', async (how) => {
    const pool = open({ size: 1, resetOnRelease: how === 'resetOnRelease' }, { strategy: 'round-robin' })
    await pool.lend(async (client) => {
      await client.rows("SET time_zone = '+03:00'")
      for (let read = 0; read < 2; read++) await client.role()
      await client.rows('CREATE TEMPORARY TABLE scratch (n INT)')
      if (how === 'reset()') await client.raw.promise().reset()
    })
    const zone = () => pool.value('SELECT @@time_zone')
    expect([await zone(), await zone(), await withPrimary(zone)]).toEqual(['SYSTEM', 'SYSTEM', 'SYSTEM'])
    await expect(pool.rows('SELECT * FROM scratch')).rejects.toMatchObject(NO_TABLE)
    expect(await withRequest(pool.role)).toBe(reader)
  })

  test('a reset keeps the database that a connection listener chose', async () => {
    const pool = open({ size: 1, resetOnRelease: true })
    pool.raw.on('connection', (connection: any) => connection.query('USE information_schema'))
    await withRequest(() => pool.rows("SET time_zone = '+03:00'"))
    const database = () => pool.value('SELECT DATABASE()')
    expect([await database(), await withPrimary(database)]).toEqual(Array(2).fill('information_schema'))
  })

  test.each([
    ['SET ROLE limited'],
    ["SET @a = 1; SET ROLE limited; SET time_zone = '+03:00'"],
    ['SET ROLE limited; DO 1'],
  ])('after %s and a reset, every server has the role that a plain connection has', async (sql) => {
    await stage.cluster.primary.adminQuery('CREATE ROLE IF NOT EXISTS limited; GRANT limited TO app')
    await stage.cluster.sync()
    const STATE = "SELECT concat_ws(' ', current_role(), @@time_zone) AS state"
    const plain = await createConnection({ uri: stage.cluster.primary.url, multipleStatements: true })
    stage.defer(() => plain.end())
    await plain.query(sql)
    await plain.reset()
    const [[{ state }]] = await plain.query<any>(STATE)
    const pool = open({ size: 1, resetOnRelease: true, multipleStatements: true })
    await withRequest(() => pool.rows(sql))
    const seen = () => withRequest(() => pool.value(STATE))
    expect([await seen(), await withPrimary(seen), await seen()]).toEqual([state, state, state])
    expect(await withRequest(pool.role)).toBe(reader)
  })

  test('an idle connection that loses the primary is replaced', async () => {
    const pool = open({ size: 1 })
    const client = await pool.connect()
    await withPrimary(client.role)
    client.release()
    const lost = once(client.raw, 'error')
    await stage.cluster.primary.terminateConnections()
    expect(await lost).toMatchObject([{ fatal: true }])
    expect(await withPrimary(pool.role)).toBe('primary')
  })

  test('a wrong password fails with the server’s error, and takes no room', async () => {
    const uri = Object.assign(new URL(stage.cluster.primary.url), { password: 'wrong' }).href
    const pool = open({ uri, size: 1 })
    const write = () => failureOf(pool.rows('DELETE FROM settings WHERE false'))
    expect([await write(), await write()]).toMatchObject(Array(2).fill({ code: 'ER_ACCESS_DENIED_ERROR' }))
  })
}

onServers(['mariadb'], (servers) =>
  onBothPools(servers, (stage) => {
    describe('queries', () => queries(stage))
    describe('streams', () => streams(stage))
    describe('lending', () => lending(stage))
  }),
)
