import { Readable } from 'node:stream'
import { ADMIN, APP } from '../../../cluster/accounts'
import type { Case, Trial } from '../case'
import { execute, lent, ONE, query, take } from './steps'

/** Shows the effect of each option below. */
const SESSION = `SELECT CAST('2020-01-02 03:04:05' AS DATETIME) AS at, 9007199254740993 AS big, 1.50 AS price,
  JSON_OBJECT('a', 1) AS object, current_user() AS account, database() AS db, charset('a') AS charset`

async function show(target: any, { note }: Trial, label: string) {
  await note(`${label}: query`, () => query(target, SESSION))
  await note(`${label}: execute`, () => execute(target, SESSION))
  await note(`${label}: values`, () =>
    query(target, 'SELECT ? AS at, ? AS text, ? AS object', [new Date(0), 'a\\b', { a: 1 }]),
  )
  await note(`${label}: bound date`, () => execute(target, "SELECT concat('', ?) AS at", [new Date(0)]))
  await note(`${label}: named values`, () => query(target, 'SELECT :a AS a', { a: 1 }))
  await note(`${label}: named and bound`, () => execute(target, 'SELECT :a AS a', { a: 1 }))
  await note(`${label}: two statements`, () => query(target, `${ONE}; ${ONE}`))
}

/** mysql2 reads these for each statement, so they can be changed on a connection. */
const FOR_STATEMENTS: object[] = [
  { timezone: '+05:00' },
  { namedPlaceholders: true },
  { dateStrings: true, decimalNumbers: true, jsonStrings: true, supportBigNumbers: true, bigNumberStrings: true },
  { rowsAsArray: true, disableEval: true, trace: false },
  { nestTables: '_' },
  { typeCast: (field: any, next: () => unknown) => `${field.name} is ${next()}` },
  { stringifyObjects: true, noBackslashEscapes: true },
  { queryFormat: (sql: string) => sql.replaceAll('?', "'formatted'") },
]

/** mysql2 reads these as it connects. */
const FOR_CONNECTIONS: object[] = [
  { user: ADMIN.user, password: ADMIN.password },
  { database: 'information_schema' },
  { charsetNumber: 8 },
  { compress: true },
  { localAddress: '127.0.0.1', connectTimeout: 60_000, enableKeepAlive: false, keepAliveInitialDelay: 1000 },
  { connectAttributes: { team: 'a' }, maxAllowedPacket: 1 << 20 },
]

/** mysql2 turns these into others as the pool is made. */
const FOR_CREATION: object[] = [
  { charset: 'latin1' },
  { multipleStatements: true },
  { flags: ['MULTI_STATEMENTS'] },
  { password: undefined, password1: APP.password },
  { pipelining: true, Promise },
]

const namesOf = (options: object) => Object.keys(options).join(' ')
const caseOf = (title: string, options: object, run: Case['run']): Case => ({
  name: `${title} ${namesOf(options)}`,
  covers: { Pool: 'config', Connection: 'config', options: namesOf(options) },
  run,
})

const givenAtFirst = (options: object): Case => ({
  ...caseOf('option', options, (trial) => show(trial.pool, trial, 'the pool')),
  options,
})

const changedOnPool = (options: object) =>
  caseOf('pool.config.connectionConfig changes', options, async (trial) => {
    const old = await take(trial.pool)
    await query(old, ONE)
    Object.assign(trial.pool.config.connectionConfig, options)
    await show(trial.pool, trial, 'a new connection')
    await show(old, trial, 'the old connection')
    old.release()
  })

const changedByListener = (options: object) =>
  caseOf('a listener changes', options, async (trial) => {
    trial.pool.on('connection', (connection: any) => Object.assign(connection.config, options))
    await show(trial.pool, trial, 'the pool')
  })

const changedOnConnection = (options: object) =>
  caseOf(
    'connection.config changes',
    options,
    lent(async (connection, trial) => {
      await query(connection, ONE)
      Object.assign(connection.config, options)
      await show(connection, trial, 'that connection')
      await show(trial.pool, trial, 'another')
    }),
  )

export const configCases: Case[] = [
  ...[...FOR_STATEMENTS, ...FOR_CONNECTIONS, ...FOR_CREATION].map(givenAtFirst),
  ...[...FOR_STATEMENTS, ...FOR_CONNECTIONS].map(changedOnPool),
  ...FOR_STATEMENTS.map(changedByListener),
  ...FOR_STATEMENTS.map(changedOnConnection),
  {
    name: 'connection.config changes infileStreamFactory',
    covers: { options: 'infileStreamFactory' },
    noReads: true,
    run: lent(async (connection, { note }) => {
      connection.config.infileStreamFactory = () => Readable.from(['one\n'])
      await query(connection, 'BEGIN')
      await note('load', () => query(connection, "LOAD DATA LOCAL INFILE 'x' INTO TABLE notes"))
      await query(connection, 'ROLLBACK')
    }),
  },
  {
    name: 'pool.config changes connectionLimit and waitForConnections',
    covers: { Pool: 'config', options: 'connectionLimit waitForConnections' },
    options: { connectionLimit: 1 },
    async run({ pool, note }) {
      Object.assign(pool.config, { connectionLimit: 3, waitForConnections: false })
      const all = await Promise.all([1, 2, 3].map(() => take(pool)))
      const inside = (begin: string) => all.map((each) => query(each, begin).then(() => query(each, ONE)))
      await note('three transactions', () => Promise.all(inside('START TRANSACTION READ ONLY')))
      await Promise.all(all.map((each) => query(each, 'COMMIT')))
      await note('three on the primary', () => Promise.all(inside('BEGIN')))
      await note('a fourth', () => take(pool))
      for (const connection of all) connection.destroy()
    },
  },
  {
    name: 'pool.config changes resetOnRelease',
    covers: { options: 'resetOnRelease' },
    options: { connectionLimit: 1 },
    async run({ pool, note }) {
      const connection = await take(pool)
      await query(connection, "SET @tenant = 'ann'")
      await note('before', () => query(connection, 'SELECT tenant FROM state'))
      pool.config.resetOnRelease = true
      connection.release()
      const next = await take(pool)
      await note('after', () => query(next, 'SELECT tenant FROM state'))
      next.destroy()
    },
  },
  {
    name: 'options maxIdle and idleTimeout',
    covers: { options: 'maxIdle idleTimeout' },
    options: { connectionLimit: 2, maxIdle: 0, idleTimeout: 1 },
    async run({ pool, eventually }) {
      const connection = await take(pool)
      await query(connection, ONE)
      connection.release()
      await eventually('it is closed', () => connection.state === 'disconnected')
    },
  },
]
