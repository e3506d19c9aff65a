import { type Case, heard } from '../case'
import { hasNoStatements, ONE } from './steps'

const { asyncDispose } = Symbol as any
const rowsOf = async (sent: Promise<unknown[]>) => (await sent)[0]

class OwnPromise<T> extends Promise<T> {}

export const promiseCases: Case[] = [
  {
    name: 'the promise pool',
    covers: {
      Pool: 'promise',
      PromisePool: 'query execute getConnection releaseConnection escape escapeId format on pool end asyncDispose',
    },
    options: { connectionLimit: 1 },
    async run({ pool, note }) {
      const promised = pool.promise(OwnPromise)
      const events = heard(promised, 'connection', 'acquire', 'release')
      const connecting = promised.getConnection()
      await note('its promises and pool', () => [connecting instanceof OwnPromise, promised.pool === pool])
      promised.releaseConnection(await connecting)
      await note('events', () => events)
      await note('query', () => rowsOf(promised.query('SELECT ? AS n', [1])))
      await note('execute', () => rowsOf(promised.execute('SELECT ? AS n', [1])))
      await note('an error', () => promised.query('SELECT no_such_column'))
      await note('a callback', () => promised.query(ONE, () => {}))
      await note('escaping', () => [promised.escape("a'"), promised.escapeId('a`'), promised.format('?', [1])])
      await note('dispose', () => promised[asyncDispose]())
      await note('end', () => promised.end())
      await note('afterwards', () => promised.query(ONE))
    },
  },
  {
    name: 'a promise connection',
    covers: {
      Connection: 'promise',
      PromiseConnection: `query execute beginTransaction commit rollback ping reset connect changeUser config threadId
        state connection escape escapeId format pause resume release asyncDispose`,
    },
    async run({ pool, note }) {
      const promised = await pool.promise().getConnection()
      const { connection } = promised
      await note('query', () => rowsOf(promised.query(ONE)))
      await note('execute', () => rowsOf(connection.promise().execute(ONE)))
      await note('pause and resume', () => [promised.pause(), promised.resume()])
      await note('escaping', () => [promised.escape("a'"), promised.escapeId('a`'), promised.format('?', [1])])
      for (const method of ['beginTransaction', 'commit', 'beginTransaction', 'rollback', 'ping', 'reset']) {
        await note(method, () => promised[method]())
      }
      await note('connect', () => promised.connect().then((given: unknown) => given === connection))
      await note('changeUser', () => promised.changeUser({ database: 'information_schema' }))
      await note('its database', () => rowsOf(promised.query('SELECT database() AS name')))
      await note('properties', () => [
        promised.config === connection.config,
        promised.threadId === connection.threadId,
        promised.state,
      ])
      await note('dispose and release', () => promised[asyncDispose]().then(() => promised.release()))
    },
  },
  {
    name: 'promise statements',
    covers: { PromiseConnection: 'prepare unprepare', PromiseStatement: 'execute close' },
    async run({ pool, note, servers, eventually }) {
      const promised = await pool.promise().getConnection()
      const statement = await promised.prepare('SELECT ? AS n')
      await note('execute', () => rowsOf(statement.execute([1])))
      await note('close', () => statement.close())
      await promised.execute(ONE)
      await note('unprepare', () => promised.unprepare(ONE)?.query)
      await eventually('no statement is left', () => hasNoStatements(servers))
      promised.release()
    },
  },
  ...['destroy', 'close', 'end'].map(
    (method): Case => ({
      name: `a promise connection's ${method}`,
      covers: { PromiseConnection: method },
      options: { gracefulEnd: true },
      async run({ pool, note }) {
        const promised = await pool.promise().getConnection()
        await promised.query(ONE)
        await note(method, () => promised[method]())
        await note('a query', () => promised.query(ONE))
        promised.destroy()
      },
    }),
  ),
]
