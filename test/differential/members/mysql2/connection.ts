import { once } from 'node:events'
import { Readable } from 'node:stream'
import mysql from 'mysql2'
import { withPrimary } from 'readsplit'
import { ADMIN } from '../../../cluster/accounts'
import { type Case, called, heard } from '../case'
import { execute, lent, MISTAKES, ONE, query, send, THREE, take } from './steps'

const STATE = 'SELECT tenant, zone, current_user() AS account, database() AS db FROM app.state'
const VALUES = `SELECT CAST('2020-01-02 03:04:05' AS DATETIME) AS at, 9007199254740993 AS big, 1.50 AS price,
  JSON_OBJECT('a', 1) AS object`

const QUERY_OPTIONS: object[] = [
  { rowsAsArray: true },
  { nestTables: '_' },
  { typeCast: (field: any) => `<${field.string()}>` },
  { supportBigNumbers: true, bigNumberStrings: true },
  { decimalNumbers: true },
  { jsonStrings: true },
  { dateStrings: true },
  { timezone: '+05:00' },
  { attributes: { trace: 'a' }, timeout: 60_000 },
  { sql: 'SELECT :a AS a', values: { a: 1 }, namedPlaceholders: true },
]

/** mysql2 speaks the protocol with these, as a client or as a server. A call would only break the connection. */
const PROTOCOL = `write writePacket startTLS protocolError handlePacket addCommand serverHandshake writeColumns
  writeTextRow writeBinaryRow writeTextResult writeEof writeOk writeError`

export const connectionCases: Case[] = [
  {
    name: 'the options of a query',
    covers: { Connection: 'query execute', QueryOptions: QUERY_OPTIONS.flatMap(Object.keys).join(' ') },
    run: lent(async (connection, { note }) => {
      for (const options of QUERY_OPTIONS) {
        await note(`query ${Object.keys(options)}`, () => query(connection, { sql: VALUES, ...options }))
        await note(`execute ${Object.keys(options)}`, () => execute(connection, { sql: VALUES, ...options }))
      }
      for (const method of ['query', 'execute']) {
        await note(`${method} with values twice`, () =>
          send(connection, method, { sql: 'SELECT ? AS n', values: [1] }, [2]),
        )
      }
    }),
  },
  {
    name: 'the command that a query returns',
    covers: { Connection: 'query execute', Query: 'sql on stream start determinePacket' },
    run: lent(async (connection, { note }) => {
      for (const method of ['query', 'execute']) {
        const command = connection[method](`${THREE} WHERE seq > ?`, [1])
        const events = heard(command, 'fields', 'result', 'end')
        await note(`${method}: sql`, () => command.sql)
        await note(
          `${method}: members`,
          () => [command.constructor.name, typeof command.start, typeof command.determinePacket],
          method === 'execute' ? 'protocol commands' : undefined,
        )
        await note(`${method}: events`, () => once(command, 'end').then(() => events))
        await note(`${method}: stream`, () => connection[method](THREE).stream({ highWaterMark: 1 }).toArray())
        await note(`${method}: error`, () => once(connection[method]('SELECT no_such_column'), 'end'))
        const fields = new Promise<any[]>((resolve) => connection[method](ONE, (...given: any[]) => resolve(given[2])))
        await note(`${method}: fields`, () =>
          fields.then((all) => all.map(({ name, columnType }) => [name, columnType])),
        )
      }
      await note('createQuery', () => called((done) => connection.query((mysql as any).createQuery(ONE, [], done, {}))))
    }),
  },
  ...['query', 'execute'].map(
    (method): Case => ({
      name: `mistakes in connection.${method}`,
      covers: { Connection: method },
      run: lent(async (connection, { note }) => {
        for (const [label, args] of Object.entries({ ...MISTAKES, 'no text': [{}] })) {
          let threw = true
          const sent = called((done) => {
            connection[method](...args, done)
            threw = false
          })
          await note(`${label}${threw ? ', thrown' : ''}`, () => sent)
          await note(`after ${label}`, () => query(connection, ONE))
        }
      }),
    }),
  ),
  {
    name: 'a typeCast that throws',
    covers: { QueryOptions: 'typeCast' },
    async run({ pool, note }) {
      const typeCast = () => {
        throw new Error('cannot cast')
      }
      await note('the query', () => query(pool, { sql: ONE, typeCast }))
      await note('afterwards', () => query(pool, ONE))
    },
  },
  {
    name: "a query's time limit",
    covers: { QueryOptions: 'timeout' },
    run: lent(async (connection, { note }) => {
      await query(connection, ONE)
      await note('too slow', () => query(connection, { sql: 'SELECT sum(seq % 7) FROM seq_1_to_2000000', timeout: 1 }))
      await note('afterwards', () => query(connection, ONE))
    }),
  },
  {
    name: 'transactions and LOAD DATA',
    covers: { Connection: 'beginTransaction commit rollback', QueryOptions: 'infileStreamFactory' },
    run: lent(async (connection, { note, servers }) => {
      const infileStreamFactory = () => Readable.from(['one\ntwo\n'])
      await query(connection, ONE)
      for (const end of ['rollback', 'commit']) {
        await note('begin', () => send(connection, 'beginTransaction'))
        await note('load', () =>
          query(connection, { sql: "LOAD DATA LOCAL INFILE 'x' INTO TABLE notes", infileStreamFactory }),
        )
        await note('inside', () => query(connection, 'SELECT note FROM notes'))
        await note(end, () => send(connection, end))
        await servers.sync()
        await note('on the servers', () => servers.onBoth('SELECT note FROM notes'))
      }
      await query(connection, 'DELETE FROM notes')
    }),
  },
  {
    name: 'a write in a read-only transaction',
    covers: { Connection: 'query' },
    run: lent(async (connection, { note }) => {
      await note('begin', () => query(connection, 'START TRANSACTION READ ONLY'))
      await query(connection, ONE)
      await note('the write', () => query(connection, 'DELETE FROM notes'), 'read-only refusal')
      await note('the end', () => send(connection, 'rollback').then(() => 'done'))
    }),
  },
  {
    name: 'escaping follows the SQL mode',
    covers: { Connection: 'escape escapeId format raw' },
    run: lent(async (connection, { note }) => {
      const escaped = () => [connection.escape("a'\\b"), connection.format('SELECT ?', ["a'\\b"])]
      await note('at first', () => [
        escaped(),
        connection.escapeId('a`b'),
        connection.format('?', [connection.raw('now()')]),
      ])
      await query(connection, ONE)
      await query(connection, "SET sql_mode = 'NO_BACKSLASH_ESCAPES'")
      await note('after SET', escaped)
      await note('a value', () => query(connection, 'SELECT ? AS text', ["a'\\b"]))
    }),
  },
  {
    name: "escaping follows the server's SQL mode on a connection just taken",
    covers: { Connection: 'escape format' },
    async run({ pool, note, servers }) {
      await servers.onBoth("SET GLOBAL sql_mode = 'NO_BACKSLASH_ESCAPES'")
      try {
        const connection = await take(pool)
        await note('escape and format', () => [connection.escape("a'\\b"), connection.format('?', ["a'\\b"])])
        await note('a value', () => query(connection, 'SELECT ? AS text', ["a'\\b"]))
        connection.release()
      } finally {
        await servers.onBoth('SET GLOBAL sql_mode = DEFAULT')
      }
    },
  },
  {
    name: "a connection's properties",
    covers: { Connection: 'state authorized fatalError connection sequenceId threadId connect ping' },
    run: lent(async (connection, { note }) => {
      await query(connection, ONE)
      for (const name of ['state', 'authorized', 'fatalError', 'connection']) await note(name, () => connection[name])
      await note('sequenceId', () => typeof connection.sequenceId)
      await note('its class', () => [connection instanceof (mysql as any).PoolConnection, connection.constructor.name])
      await note('threadId after a read', () => connection.threadId && typeof connection.threadId, 'no id yet')
      const [{ id }] = await query(connection, 'SELECT CONNECTION_ID() AS id')
      await note('threadId once it is selected', () => connection.threadId === id)
      await note('connect', () => called((done) => connection.connect(done)).then((given) => given === connection))
      await note('ping', () => send(connection, 'ping'))
    }),
  },
  {
    name: "the protocol's own methods are there",
    covers: { Connection: PROTOCOL },
    noReads: true,
    run: lent((connection, { note }) =>
      note('types', () => PROTOCOL.split(/\s+/).map((name) => typeof connection[name])),
    ),
  },
  {
    name: 'createBinlogStream is there',
    covers: { Connection: 'createBinlogStream', PromiseConnection: 'createBinlogStream' },
    noReads: true,
    run: lent((connection, { note }) =>
      note('types', () => [typeof connection.createBinlogStream, typeof connection.promise().createBinlogStream]),
    ),
  },
  {
    name: 'changeUser',
    covers: { Connection: 'changeUser' },
    run: lent(async (connection, { note }) => {
      const both = () => Promise.all([query(connection, STATE), withPrimary(() => query(connection, STATE))])
      await query(connection, ONE)
      await query(connection, "SET @tenant = 'ann'")
      await note('no options', () => send(connection, 'changeUser').then(both))
      await note('an account', () => send(connection, 'changeUser', ADMIN).then(both))
      await note('a database', () => send(connection, 'changeUser', { database: 'mysql' }).then(both))
      await note('a charset', () =>
        send(connection, 'changeUser', { charset: 'latin1' }).then(() =>
          query(connection, "SELECT charset('a') AS name"),
        ),
      )
      await note('config', () =>
        ['user', 'password', 'database', 'charsetNumber'].map((name) => connection.config[name]),
      )
      await note('an unknown charset', () => void connection.changeUser({ charset: 'none' }, () => {}))
      await note('afterwards', () => query(connection, ONE))
    }),
  },
  {
    name: 'changeUser with a wrong password',
    covers: { Connection: 'changeUser' },
    run: lent(async (connection, { note }) => {
      await query(connection, ONE)
      await note('the change', () => send(connection, 'changeUser', { password: 'wrong' }))
      await note('afterwards', () => query(connection, ONE), 'fatal changeUser')
      connection.destroy()
    }),
  },
  {
    name: 'reset',
    covers: { Connection: 'reset' },
    run: lent(async (connection, { note }) => {
      await execute(connection, STATE)
      await query(connection, "SET @tenant = 'ann', time_zone = '+05:00'")
      await query(connection, 'USE information_schema')
      await note('before', () => query(connection, STATE))
      await note('reset', () => send(connection, 'reset'))
      await note('after', () => execute(connection, STATE))
    }),
  },
  {
    name: 'pause and resume',
    covers: { Connection: 'pause resume' },
    run: lent(async (connection, { note, pool }) => {
      for (const moment of ['new', 'used']) {
        let isAnswered = false
        const answer = query(connection, ONE).finally(() => (isAnswered = true))
        connection.pause()
        // Another connection's round trips give the answer time to arrive.
        for (let turn = 0; turn < 5; turn++) await query(pool, ONE)
        await note(`${moment}: answered while paused`, () => isAnswered)
        connection.resume()
        await note(`${moment}: resumed`, () => answer)
      }
    }),
  },
  ...['destroy', 'close'].map(
    (method): Case => ({
      name: `connection.${method}`,
      covers: { Connection: method },
      run: lent(async (connection, { note }) => {
        await query(connection, ONE)
        await note(method, () => connection[method]())
        await note('state', () => connection.state)
        await note('a query', () => query(connection, ONE))
        await note('a ping', () => send(connection, 'ping'))
        // After `close`, mysql2 takes the connection out of the pool only once the server has hung up.
        connection.destroy()
      }),
    }),
  ),
  {
    name: 'destroy during a statement',
    covers: { Connection: 'destroy' },
    noReads: true,
    run: lent(async (connection, { note, servers, eventually }) => {
      const [{ id }] = await query(connection, 'SELECT CONNECTION_ID() AS id')
      let isAnswered = false
      connection.query('DO SLEEP(3)', () => (isAnswered = true))
      const sleeping = "SELECT 1 FROM information_schema.processlist WHERE state = 'User sleep'"
      await eventually('it runs', async () => (await servers.onBoth(sleeping)).length > 0)
      connection.destroy()
      // Kysely kills the session only if the statement still seems to run at this point.
      await note('it is answered at once', () => new Promise(setImmediate).then(() => isAnswered))
      await servers.cluster.primary.adminQuery(`KILL ${id}`).catch(() => {})
    }),
  },
  {
    name: 'connection.end with gracefulEnd',
    covers: { Connection: 'end', options: 'gracefulEnd' },
    options: { gracefulEnd: true },
    run: lent(async (connection, { note }) => {
      const sent = query(connection, ONE)
      await note('end', () => send(connection, 'end'))
      await note('what was sent', () => sent)
      await note('a query', () => query(connection, ONE))
    }),
  },
  {
    name: 'connection.end without it',
    covers: { Connection: 'end' },
    run: lent(async (connection, { note }) => {
      const events = heard(connection, 'warn', 'end')
      await query(connection, ONE)
      await note('end', () => send(connection, 'end').then(() => events))
    }),
  },
]
