import { once } from 'node:events'
import { createRequire } from 'node:module'
import { Readable } from 'node:stream'
import { pipeline } from 'node:stream/promises'
import pg from 'pg'
import QueryStream from 'pg-query-stream'
import { withPrimary } from 'readsplit'
import { type Case, called, heard, type Trial } from '../case'
import { countersOf, MISTAKES, ONE, onClient, rowsOf } from './steps'

const require = createRequire(import.meta.url)
const Cursor = require('pg-cursor')
const copyStreams = require('pg-copy-streams')

const SERIES = 'SELECT n FROM generate_series(1, 3) n'

const lent =
  (work: (client: any, trial: Trial) => Promise<unknown>): Case['run'] =>
  (trial) =>
    onClient(trial.pool, (client) => work(client, trial))

export const clientCases: Case[] = [
  {
    name: 'client.query keeps order, and takes its values as pg does',
    covers: { Client: 'query on' },
    run: lent(async (client, { note }) => {
      const drained = once(client, 'drain')
      const order: number[] = []
      const texts = [ONE, 'SHOW timezone', 'SELECT 2']
      await Promise.all(texts.map((text, at) => client.query(text).then(() => order.push(at))))
      await note('order', () => order)
      await note('drain', () => drained)
      await note('a callback in the config', () =>
        called((callback) => client.query({ text: ONE, callback })).then(({ rows }) => rows),
      )
      await note('what a call with a callback returns', () => client.query(ONE, () => {}))
      await note('a frozen config', () => rowsOf(client, Object.freeze({ text: ONE })))
      await note('binary', () => rowsOf(client, { text: 'SELECT $1::int AS n', values: [1], binary: true }))
      await note('rows at a time', () => rowsOf(client, { text: SERIES, rows: 2 }))
      await note('extended mode', () => rowsOf(client, { text: `${ONE}; ${ONE}`, queryMode: 'extended' }))
    }),
  },
  {
    name: 'mistakes in client.query',
    covers: { Client: 'query' },
    run: lent(async (client, { note }) => {
      for (const [label, query] of Object.entries({ ...MISTAKES, 'a callback that is none': [ONE, [], 'later'] })) {
        await note(label, () => client.query(...query).then(({ rows }: any) => rows))
        await note(`after ${label}`, () => rowsOf(client, ONE))
      }
    }),
  },
  {
    name: 'named statements',
    covers: { Client: 'query', QueryConfig: 'name types' },
    run: lent(async (client, { note }) => {
      const types = { getTypeParser: () => (text: string) => `<${text}>` }
      await note('first', () => rowsOf(client, { name: 'a', text: 'SELECT $1::int AS n', values: [1], types }))
      await note('by name alone', () => rowsOf(client, { name: 'a', values: [2] }))
      await note('on the primary', () => withPrimary(() => rowsOf(client, { name: 'a', values: [3] })))
      await note('one that fails', () => rowsOf(client, { name: 'b', text: 'SELECT no_such_column' }))
      await note('its name again', () => rowsOf(client, { name: 'b', text: ONE }))
      await note('another text', () => withPrimary(() => rowsOf(client, { name: 'b', text: 'SELECT 2' })))
      await note('the first text', () => rowsOf(client, { name: 'b' }))
    }),
  },
  {
    name: 'a named statement in SQL',
    covers: { Client: 'query' },
    run: lent(async (client, { note }) => {
      await client.query({ name: 'a', text: ONE })
      await note('EXECUTE', () => rowsOf(client, 'EXECUTE a'), 'name on one server')
      await note('DEALLOCATE', () => rowsOf(client, 'DEALLOCATE a'), 'name on one server')
    }),
  },
  {
    name: 'query objects, cursors, streams and COPY',
    covers: { Client: 'query' },
    run: lent(async (client, { note }) => {
      const query = new pg.Query(SERIES)
      const events = heard(query, 'row', 'end')
      await note('it is returned', () => client.query(query) === query)
      await note('its events', () => once(query, 'end').then(() => events))
      await note('a failing one', () => once(client.query(new pg.Query('SELECT 1 / 0')), 'end'))
      const cursor = client.query(new Cursor(SERIES))
      await note('a cursor', () => cursor.read(2))
      await note('closing it', () => cursor.close())
      await note('a stream', () => client.query(new QueryStream(SERIES)).toArray())
      await note('COPY TO', async () =>
        (await client.query(copyStreams.to(`COPY (${SERIES}) TO STDOUT`)).toArray()).join(''),
      )
      await client.query('CREATE TEMPORARY TABLE copied (n int)')
      await note('COPY FROM', () =>
        pipeline(Readable.from(['1\n2\n']), client.query(copyStreams.from('COPY copied FROM STDIN'))),
      )
      await note('what was copied', () => rowsOf(client, 'SELECT n FROM copied'))
      await note('a failing stream', () => client.query(new QueryStream('SELECT 1 / 0')).toArray())
    }),
  },
  {
    name: "a query's own time limit",
    covers: { Client: 'query', options: 'query_timeout' },
    async run({ pool, note }) {
      await pool.query(ONE)
      await note('too slow', () =>
        pool.query({ text: 'SELECT count(*) FROM generate_series(1, 300000)', query_timeout: 1 }),
      )
      await note('afterwards', () => rowsOf(pool, ONE))
    },
  },
  {
    name: 'type parsers and escaping',
    covers: { Client: 'setTypeParser getTypeParser escapeIdentifier escapeLiteral' },
    run: lent(async (client, { note }) => {
      await note('escaping', () => [client.escapeIdentifier('a"b'), client.escapeLiteral("a'\\b")])
      client.setTypeParser(23, (text: string) => `first ${text}`)
      await note('before any query', () => rowsOf(client, ONE))
      client.setTypeParser(23, 'text', (text: string) => `second ${text}`)
      await note('after one', () => rowsOf(client, ONE))
      client.setTypeParser(23, (text: string) => `third ${text}`)
      await note('on the primary', () => withPrimary(() => rowsOf(client, ONE)))
      await note('getTypeParser', () => client.getTypeParser(23)('1'))
    }),
  },
  {
    name: 'getTransactionStatus',
    covers: { Client: 'getTransactionStatus' },
    run: lent(async (client, { note }) => {
      // A failure is reported before the server sends its status, so another query follows it.
      const after = (sql: string) => client.query(sql).catch(() => client.query(ONE).catch(() => {}))
      await note('new', () => client.getTransactionStatus())
      for (const sql of ['BEGIN READ ONLY', ONE, 'SELECT 1 / 0', 'ROLLBACK', 'BEGIN', ONE, 'COMMIT']) {
        await note(sql, () => after(sql).then(() => client.getTransactionStatus()))
      }
    }),
  },
  {
    name: 'a read-only transaction',
    covers: { Client: 'query' },
    run: lent(async (client, { note }) => {
      const command = async (sql: string) => (await client.query(sql)).command
      for (const sql of ['BEGIN READ ONLY', 'SET TRANSACTION ISOLATION LEVEL SERIALIZABLE', ONE, 'COMMIT']) {
        await note(sql, () => command(sql))
      }
    }),
    noReads: true,
  },
  {
    name: 'a write in a read-only transaction',
    covers: { Client: 'query' },
    run: lent(async (client, { note }) => {
      await client.query('BEGIN READ ONLY')
      await client.query(ONE)
      await note('the write', () => client.query('DELETE FROM notes'), 'read-only refusal')
      await note('the end', async () => (await client.query('ROLLBACK')).command)
    }),
  },
  {
    name: 'notices and notifications',
    covers: { Client: 'on' },
    run: lent(async (client, { note }) => {
      const seen: unknown[] = []
      client.on('notice', ({ code }: any) => seen.push(code))
      client.on('notification', ({ channel, payload }: any) => seen.push([channel, payload]))
      await client.query(`SELECT 1 AS ${'long'.repeat(20)}`)
      await client.query('LISTEN news')
      await client.query("NOTIFY news, 'hello'")
      await note('seen', () => seen)
    }),
  },
  {
    name: "a client's properties",
    covers: { Client: 'user database host port password ssl pipeline getStartupConf ref unref connect' },
    run: lent(async (client, { note }) => {
      await client.query(ONE)
      for (const name of ['user', 'database', 'host', 'port', 'password', 'ssl', 'pipeline'])
        await note(name, () => client[name])
      await note('its class', () => [client instanceof pg.Client, client.constructor.name])
      await note('the password is hidden', () => Object.keys(client).includes('password'))
      await note('getStartupConf', () => client.getStartupConf())
      await note('unref and ref', () => [client.unref(), client.ref()])
      await note('connect', () => client.connect())
      await note('connect by callback', () => called((done) => client.connect(done)))
      await note('afterwards', () => rowsOf(client, ONE))
    }),
  },
  {
    name: 'members that pg declares but no longer has',
    covers: { Client: 'copyFrom copyTo pauseDrain resumeDrain' },
    noReads: true,
    run: lent(async (client, { note }) => {
      for (const name of ['copyFrom', 'copyTo', 'pauseDrain', 'resumeDrain'])
        await note(name, () => typeof client[name])
    }),
  },
  {
    name: 'processID and secretKey',
    covers: { Client: 'processID secretKey' },
    run: lent(async (client, { note }) => {
      await client.query(ONE)
      await note('after a read', () => client.processID && typeof client.processID, 'no id yet')
      const [{ pid }] = await rowsOf(client, 'SELECT pg_backend_pid() AS pid')
      await note('once it is selected', () => [client.processID === pid, typeof client.secretKey])
    }),
  },
  {
    name: 'cancelling a query',
    covers: { Client: 'cancel activeQuery queryQueue' },
    noReads: true,
    run: lent(async (client, { note, pool, servers, eventually }) => {
      const [slow, queued] = [new pg.Query('SELECT pg_sleep(3)'), new pg.Query(ONE)]
      const ended = once(slow, 'end').catch((error) => error.code)
      await withPrimary(() => [client.query(slow), client.query(queued)])
      const sleeping = "SELECT 1 FROM pg_stat_activity WHERE wait_event = 'PgSleep'"
      await eventually('it runs', async () => (await servers.onBoth(sleeping)).length > 0)
      await note(
        'activeQuery and queryQueue',
        () => [client.activeQuery === slow, client.queryQueue.includes(queued)],
        'own queue',
      )
      const canceller: any = new pg.Client({ host: pool.options.host, port: pool.options.port })
      await note('cancel', () => canceller.cancel(client, slow))
      await note('how it ends', () => ended.then((code) => (typeof code === 'string' ? code : 'not cancelled')))
      await client.query(ONE)
    }),
  },
  {
    name: 'client.connection',
    covers: { Client: 'connection' },
    noReads: true,
    mayRetry: true,
    run: lent(async (client, { note, servers }) => {
      await withPrimary(() => client.query(ONE))
      const { connection } = client
      await note('its socket', () => connection.stream.remotePort === servers.cluster.primary.port)
      const events = heard(connection, 'parameterStatus')
      await client.query("SET application_name = 'other'")
      await note('its events', () => events, "the primary's protocol")
    }),
  },
  {
    name: 'client.end',
    covers: { Client: 'end on' },
    async run({ pool, note }) {
      await onClient(pool, async (client) => {
        const events = heard(client, 'end', 'error')
        await client.query(ONE)
        await note('end', () => client.end())
        await note('a second end', () => called((done) => client.end(done)))
        await note('a query', () => client.query(ONE))
        await note('events', () => new Promise(setImmediate).then(() => events))
      })
      await note('counters', () => countersOf(pool))
    },
  },
  {
    name: 'release(true) with queries under way',
    covers: { Client: 'release' },
    async run({ pool, note }) {
      const client = await pool.connect()
      await client.query(ONE)
      await client.query(new Cursor(SERIES).on('error', () => {})).read(1)
      const queued = client.query(ONE)
      client.release(true)
      await note('the queued query', () => queued)
      await note('a later query', () => client.query(ONE))
    },
  },
  {
    name: "the loss of a lent client's connection",
    covers: { Client: 'on' },
    mayRetry: true,
    run: lent(async (client, { note, servers }) => {
      await client.query(ONE)
      const [{ pid }] = await rowsOf(client, 'SELECT pg_backend_pid() AS pid')
      const errors: string[] = []
      client.on('error', (error: any) => errors.push(error.code ?? error.message))
      const ended = new Promise((resolve) => client.once('end', resolve))
      await servers.cluster.primary.adminQuery(`SELECT pg_terminate_backend(${pid})`)
      await note('the first error', () => ended.then(() => errors[0]))
      await note('a query', () => client.query(ONE))
    }),
  },
]
