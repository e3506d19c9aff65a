import { once } from 'node:events'
import mysql from 'mysql2'
import { withPrimary } from 'readsplit'
import { type Case, called, heard } from '../case'
import { execute, MISTAKES, ONE, query, THREE, take } from './steps'

export const poolCases: Case[] = [
  {
    name: 'pool.query and pool.execute',
    covers: { Pool: 'query execute' },
    options: { connectionLimit: 1 },
    async run({ pool, note }) {
      await note('query', () => query(pool, 'SELECT ? AS list, ?? FROM (SELECT 1 AS n) t', ['a', 'n']))
      await note('execute', () => execute(pool, 'SELECT ? AS n', [1]))
      await note('execute with no values', () => execute(pool, ONE))
      await note('values in the options', () => execute(pool, { sql: 'SELECT ? AS n', values: [1] }))
      await note('a stream', () => pool.query(THREE).stream().toArray())
      await new Promise(setImmediate)
      await note('a failing stream', () => pool.query('SELECT no_such_column').stream().toArray())
      await new Promise(setImmediate)
      await note('afterwards', () => query(pool, ONE))
      await note('its class', () => [pool instanceof (mysql as any).Pool, pool.constructor.name])
    },
  },
  ...['query', 'execute'].map(
    (method): Case => ({
      name: `mistakes in pool.${method}`,
      covers: { Pool: method },
      options: { connectionLimit: 1 },
      async run({ pool, note }) {
        for (const [label, args] of Object.entries(MISTAKES)) {
          await note(label, () => (method === 'query' ? query : execute)(pool, ...args))
          await note(`after ${label}`, () => query(pool, ONE))
        }
      },
    }),
  ),
  {
    name: 'pool.getConnection, its queue and events',
    covers: {
      Pool: 'getConnection releaseConnection on',
      Connection: 'release',
      options: 'connectionLimit queueLimit',
    },
    options: { connectionLimit: 1, queueLimit: 1 },
    async run({ pool, note }) {
      const events = heard(pool, 'connection', 'acquire', 'enqueue', 'release')
      const first = await take(pool)
      await query(first, ONE)
      const waiting = take(pool)
      await note('a full queue', () => take(pool))
      await note('releaseConnection', () => pool.releaseConnection(first))
      const second = await waiting
      await note('the same connection', () => second === first)
      await note('two releases', () => [second.release(), second.release()])
      const third = await take(pool)
      const next = take(pool)
      third.destroy()
      const fourth = await next
      await note('after destroy', async () => [fourth === third, await query(fourth, ONE)])
      fourth.release()
      await note('in order', () => events)
    },
  },
  {
    name: 'pool.escape, escapeId, format and unprepare',
    covers: { Pool: 'escape escapeId format unprepare' },
    options: { timezone: '+05:00' },
    noReads: true,
    async run({ pool, note }) {
      await note('escape', () => [pool.escape("a'\\b"), pool.escape(new Date(0)), pool.escapeId(['a`b', 'c.d'])])
      await note('format', () => pool.format('SELECT ?, ??', [{ a: 1 }, 'b']))
      await note('unprepare', () => typeof pool.unprepare)
    },
  },
  {
    name: 'pool.end finishes what was sent, and refuses what follows',
    covers: { Pool: 'end' },
    options: { connectionLimit: 1 },
    async run({ pool, note }) {
      const connection = await take(pool)
      const sent = query(connection, ONE)
      const waiting = take(pool)
      const ended = called((done) => pool.end(done))
      await note('the waiter', () => waiting)
      await note('what was sent', () => sent)
      await note('the end', () => ended)
      await note('query', () => query(pool, ONE))
      await note('execute', () => execute(pool, ONE))
      await note('the lent connection', () => query(connection, ONE))
      await note('a second end', () => called((done) => pool.end(done)))
    },
  },
  {
    name: 'disposing of a connection and of the pool',
    covers: { Pool: 'dispose', Connection: 'dispose' },
    async run({ pool, note }) {
      const { dispose } = Symbol as any
      const connection = await take(pool)
      await query(connection, ONE)
      await note('the connection', () => connection[dispose]())
      await note('the pool', () => [pool[dispose](), pool[dispose]()])
      await note('afterwards', () => take(pool))
    },
  },
  {
    name: 'the pool replaces an idle connection that is lost',
    covers: { Pool: 'on', Connection: 'on' },
    mayRetry: true,
    async run({ pool, note, servers }) {
      const connection = await take(pool)
      await withPrimary(() => query(connection, ONE))
      const lost = once(connection, 'error')
      connection.release()
      await servers.cluster.primary.adminQuery(`KILL ${connection.threadId}`)
      await note('error', () => lost.then(([{ code, fatal }]) => [code, fatal]))
      await note('the next read', () => query(pool, ONE))
    },
  },
  {
    name: 'a wrong password',
    covers: { Pool: 'getConnection query' },
    options: { password: 'wrong' },
    noReads: true,
    mayRetry: true,
    async run({ pool, note }) {
      // The routing pool lends a connection before it connects, so its events cannot match here.
      pool.removeAllListeners()
      await note('query', () => query(pool, ONE))
      await note(
        'getConnection',
        () => take(pool).then((connection) => connection.destroy() ?? 'lent'),
        'connects late',
      )
    },
  },
]
