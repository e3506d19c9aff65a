import { once } from 'node:events'
import pg from 'pg'
import { withPrimary } from 'readsplit'
import { type Case, called, heard } from '../case'
import { countersOf, MISTAKES, ONE, onClient, rowsOf } from './steps'

export const poolCases: Case[] = [
  {
    name: 'pool.query in each of its forms',
    covers: { Pool: 'query', QueryConfig: 'text values rowMode' },
    async run({ pool, note }) {
      const whole = ({ command, rowCount, oid, rows, fields }: any) => ({ command, rowCount, oid, rows, fields })
      await note('text', () => pool.query(ONE).then(whole))
      await note('values', () => rowsOf(pool, 'SELECT $1::int[] AS list, $2::jsonb AS object', [[1, 2], { a: 1 }]))
      await note('config', () => rowsOf(pool, { text: 'SELECT $1::int, 2', values: [1], rowMode: 'array' }))
      await note('values beside a config', () => rowsOf(pool, { text: 'SELECT $1::int AS n', values: [1] }, [2]))
      await note('callback', () => called((done) => pool.query(ONE, done)).then(whole))
      await note('values and callback', () => called((done) => pool.query('SELECT $1::int', [1], done)).then(whole))
      await note('several', () => pool.query(`${ONE}; SELECT 2`).then((all: any[]) => all.map(whole)))
      await note('a Query', () => rowsOf(pool, new pg.Query(ONE)))
      await note('its class', () => [pool instanceof pg.Pool, pool.constructor.name])
    },
  },
  {
    name: 'mistakes in pool.query',
    covers: { Pool: 'query' },
    async run({ pool, note }) {
      for (const [label, query] of Object.entries(MISTAKES)) {
        await note(label, () => rowsOf(pool, ...query))
        await note(`after ${label}`, async () => [await rowsOf(pool, ONE), countersOf(pool)])
      }
      await note('a function', () => called((done) => pool.query(done)))
    },
  },
  {
    name: 'pool.connect, its queue, counters and events',
    covers: { Pool: 'connect on totalCount idleCount waitingCount expiredCount', Client: 'release', options: 'max' },
    options: { max: 1 },
    async run({ pool, note }) {
      const events = heard(pool, 'connect', 'acquire', 'release', 'remove')
      const first = await pool.connect()
      await first.query(ONE)
      const waiting = new Promise<any[]>((resolve) => pool.connect((...given: unknown[]) => resolve(given)))
      await note('one waits', () => countersOf(pool))
      await note('release', () => first.release())
      const [error, second, done] = await waiting
      await note('the callback', () => [error, second === first, done === second.release])
      const released = once(pool, 'release')
      const removed = once(pool, 'remove')
      done(new Error('not wanted'))
      await note('release event', () => released.then(([reason, client]) => [reason.message, client === second]))
      await note('remove event', () => removed.then(([client]) => client === second))
      await note('a second release', () => done())
      await note('afterwards', () => [countersOf(pool), events])
    },
  },
  {
    name: 'a release from an earlier loan does not end the current one',
    covers: { Client: 'release' },
    options: { max: 1 },
    async run({ pool, note }) {
      const { release } = await pool.connect()
      release()
      await onClient(pool, async (client) => {
        await client.query(ONE)
        await client.query("BEGIN; SET LOCAL app.mark = 'mine'")
        await note('the old release', () => release())
        await note('the transaction', () => rowsOf(client, "SELECT current_setting('app.mark') AS mark"))
        await client.query('COMMIT')
      })
    },
  },
  {
    name: 'pool.end waits for lent clients, and refuses what follows',
    covers: { Pool: 'end ending ended' },
    async run({ pool, note }) {
      const client = await pool.connect()
      const ended = called((done) => pool.end(done))
      await note('while a client is lent', () => [pool.ending, pool.ended])
      await note('the client', () => rowsOf(client, ONE))
      await note('connect', () => pool.connect())
      await note('query', () => pool.query(ONE))
      client.release()
      await note('the end', () => ended.then(() => [pool.ending, pool.ended]))
      await note('a second end', () => pool.end())
      await note('a second end, by callback', () => {
        const errors: string[] = []
        pool.end((error: Error) => errors.push(error.message))
        return errors
      })
    },
  },
  {
    name: "the pool reports the loss of an idle client's connection",
    covers: { Pool: 'on' },
    mayRetry: true,
    async run({ pool, note, servers }) {
      const [{ pid }] = await withPrimary(() => rowsOf(pool, 'SELECT pg_backend_pid() AS pid'))
      const lost = once(pool, 'error')
      await servers.cluster.primary.adminQuery(`SELECT pg_terminate_backend(${pid})`)
      await note('error', () => lost.then(([error, client]) => [error.code, error.client === client, countersOf(pool)]))
      await note('the next read', () => rowsOf(pool, ONE))
    },
  },
  {
    name: 'a wrong password',
    covers: { Pool: 'connect query' },
    options: { password: 'wrong' },
    noReads: true,
    mayRetry: true,
    async run({ pool, note }) {
      // The routing pool lends a client before it connects, so its events cannot match here.
      for (const name of ['acquire', 'release', 'connect']) pool.removeAllListeners(name)
      await note('query', () => pool.query(ONE))
      await note('connect', () => pool.connect().then((client: any) => client.release(true) ?? 'lent'), 'connects late')
    },
  },
  {
    name: 'pool.newClient, which only the pool calls',
    covers: { Pool: 'newClient' },
    noReads: true,
    run: ({ pool, note }) => note('its type', () => typeof pool.newClient),
  },
]
