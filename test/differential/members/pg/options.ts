import { Socket } from 'node:net'
import pg from 'pg'
import QueryStream from 'pg-query-stream'
import { ADMIN, APP } from '../../../cluster/accounts'
import type { Case, Trial } from '../case'
import { countersOf, ONE, onClient, rowsOf } from './steps'

const SETTINGS = ['application_name', 'statement_timeout', 'lock_timeout', 'idle_in_transaction_session_timeout']
/** Shows the effect of each option in `FOR_CONNECTIONS`. */
const SESSION = `SELECT current_user AS account, current_database() AS database, 1 AS n, 'é' AS text,
  current_setting('app.mark', true) AS mark, ${SETTINGS.map((name) => `current_setting('${name}') AS ${name}`)}`

const mark = (client: any) => client.query("SET app.mark = 'set'")

const FOR_CONNECTIONS: object[] = [
  { user: ADMIN.user, password: ADMIN.password },
  { password: async () => APP.password },
  { database: 'template1' },
  {
    application_name: 'named',
    statement_timeout: 61_000,
    lock_timeout: 62_000,
    idle_in_transaction_session_timeout: 63_000,
  },
  { fallback_application_name: 'fallback' },
  { options: '-c app.mark=set' },
  { client_encoding: 'latin1' },
  { types: { getTypeParser: () => (text: string) => `<${text}>` } },
  { keepAlive: true, keepAliveInitialDelayMillis: 1000, stream: () => new Socket() },
  { onConnect: mark },
  { verify: (client: unknown, done: () => void) => mark(client).then(() => done()) },
]

function casesFor(options: object): Case[] {
  const names = Object.keys(options).join(' ')
  const covers = { Pool: 'options', options: names }
  const show = ({ pool, note }: Trial, label: string) => note(label, () => rowsOf(pool, SESSION))
  return [
    { name: `option ${names}`, covers, options, run: (trial) => show(trial, 'the session') },
    {
      name: `pool.options changes ${names}`,
      covers,
      async run(trial) {
        const { pool } = trial
        await show(trial, 'before')
        Object.assign(pool.options, options)
        await show(trial, 'on the old client')
        ;(await pool.connect()).release(true)
        await show(trial, 'on a new client')
      },
    },
  ]
}

class OwnPromise<T> extends Promise<T> {}

class OwnClient extends pg.Client {
  greeting() {
    return 'hello'
  }

  override query(config: any, ...rest: any[]): any {
    return Reflect.apply(super.query, this, [config === 'the usual' ? ONE : config, ...rest])
  }
}

export const optionCases: Case[] = [
  ...FOR_CONNECTIONS.flatMap(casesFor),
  {
    name: 'pool.options as the pool reports them',
    covers: { Pool: 'options', options: 'allowExitOnIdle' },
    options: { allowExitOnIdle: true },
    async run({ pool, note }) {
      await note('options', () => [{ ...pool.options }, pool.options.password])
      for (const turn of ['first', 'second']) await note(turn, () => rowsOf(pool, ONE))
    },
  },
  {
    name: 'pool.options changes max and connectionTimeoutMillis',
    covers: { options: 'max connectionTimeoutMillis' },
    options: { max: 1 },
    async run({ pool, note }) {
      pool.options.max = 3
      const clients = await Promise.all([1, 2, 3].map(() => pool.connect()))
      await note('three transactions', () =>
        Promise.all(clients.map((each) => rowsOf(each, 'BEGIN READ ONLY').then(() => rowsOf(each, ONE)))),
      )
      await note('three on the primary', () =>
        Promise.all(clients.map((each) => rowsOf(each, 'COMMIT').then(() => rowsOf(each, 'BEGIN')))),
      )
      pool.options.connectionTimeoutMillis = 1
      await note('a fourth', () => pool.connect())
      for (const client of clients) client.release(true)
    },
  },
  ...Object.entries({ idleTimeoutMillis: 1, maxUses: 1, maxLifetimeSeconds: 0.01 }).map(
    ([name, value]): Case => ({
      name: `pool.options changes ${name}`,
      covers: { options: `${name} min` },
      options: { idleTimeoutMillis: 0 },
      async run({ pool, note, eventually }) {
        // An expired client is borrowed once more to remove it, unless it expires while it is lent.
        for (const event of ['acquire', 'release']) pool.removeAllListeners(event)
        Object.assign(pool.options, { [name]: value, min: 0 })
        await note('a read', () => rowsOf(pool, ONE))
        await eventually('the client goes', () => pool.totalCount === 0)
      },
    }),
  ),
  {
    name: 'options Promise and log',
    covers: { options: 'Promise log' },
    options: { Promise: OwnPromise, log: () => {} },
    async run({ pool, note }) {
      const isOwn = (promise: Promise<any>) => promise.then(() => promise instanceof OwnPromise)
      await note('pool.query', () => isOwn(pool.query(ONE)))
      const connecting = pool.connect()
      await note('pool.connect', () => isOwn(connecting))
      const client = await connecting
      await note('client.query', () => isOwn(client.query(ONE)))
      client.release()
      await note('log', () => pool.log === pool.options.log)
      await note('pool.end', () => isOwn(pool.end()))
    },
  },
  {
    name: 'option Client',
    covers: { options: 'Client' },
    options: { Client: OwnClient },
    run: ({ pool, note }) =>
      onClient(pool, async (client) => {
        await note('its class', () => client instanceof OwnClient)
        await note('its own method', () => client.greeting())
        await note('a read', () => rowsOf(client, ONE))
        await note('its own query', () => rowsOf(client, 'the usual'))
      }),
  },
  {
    name: 'option pipeline',
    covers: { options: 'pipeline' },
    options: { pipeline: true },
    run: ({ pool, note }) =>
      onClient(pool, async (client) => {
        await note('pipeline', () => client.pipeline, 'no pipelining')
        await note('two at once', () => Promise.all([rowsOf(client, ONE), rowsOf(client, 'SELECT 2 AS n')]))
        await note('a stream', () => client.query(new QueryStream(ONE)).toArray(), 'no pipelining')
      }),
  },
  ...['onConnect', 'verify'].map(
    (name): Case => ({
      name: `option ${name} refuses a client`,
      covers: { options: name },
      noReads: true,
      options: {
        [name](_: unknown, done?: (error: Error) => void) {
          return done ? done(new Error('refused')) : Promise.reject(new Error('refused'))
        },
      },
      async run({ pool, note }) {
        await note('query', () => pool.query(ONE))
        await note('counters', () => countersOf(pool))
      },
    }),
  ),
]
