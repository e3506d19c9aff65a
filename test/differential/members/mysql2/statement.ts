import { withPrimary } from 'readsplit'
import { type Case, called } from '../case'
import { execute, hasNoStatements, lent, ONE, query, send, THREE } from './steps'

const ECHO = 'SELECT ? AS n'

export const statementCases: Case[] = [
  {
    name: 'prepare, execute and close',
    covers: { Connection: 'prepare', Statement: 'execute close' },
    run: lent(async (connection, { note, servers, eventually }) => {
      const statement = await send(connection, 'prepare', ECHO)
      const { query: text, columns, parameters } = statement
      await note('its description', () => [text, typeof statement.id, columns.length, parameters.length])
      await note('execute', () => execute(statement, [1]))
      await note('on the primary', () => withPrimary(() => execute(statement, [2])))
      await note('too few values', () => execute(statement, []), 'error with its text')
      statement.close()
      await eventually('no statement is left', () => hasNoStatements(servers))
      await note('after close', () => execute(statement, [3]).catch((error) => error.code))
    }),
  },
  {
    name: 'a statement as a stream, and with options',
    covers: { Connection: 'prepare', Statement: 'execute' },
    run: lent(async (connection, { note }) => {
      await note('what prepare returns', () => connection.prepare(ONE, () => {})?.constructor.name, 'protocol commands')
      const statement = await send(connection, 'prepare', { sql: THREE, rowsAsArray: true })
      await note('no values', () => execute(statement))
      await note('a stream', () => statement.execute([]).stream().toArray())
      await note('bad syntax', () => send(connection, 'prepare', 'SELECT FROM'))
      await note('no text', () => called((done) => connection.prepare({}, done)))
      await note('afterwards', () => query(connection, ONE))
    }),
  },
  {
    name: 'two statements with one text',
    covers: { Statement: 'close' },
    run: lent(async (connection, { note, servers, eventually }) => {
      const [first, second] = [await send(connection, 'prepare', ECHO), await send(connection, 'prepare', ECHO)]
      await execute(first, [1])
      first.close()
      await note('the other', () => execute(second, [2]))
      second.close()
      await eventually('no statement is left', () => hasNoStatements(servers))
    }),
  },
  {
    name: 'execute and unprepare',
    covers: { Connection: 'unprepare' },
    run: lent(async (connection, { note, servers, eventually }) => {
      await execute(connection, ECHO, [1])
      await withPrimary(() => execute(connection, ECHO, [1]))
      await note('unprepare', () => connection.unprepare(ECHO)?.query)
      await note('an unknown text', () => connection.unprepare('SELECT 2'))
      await execute(connection, { sql: ONE, rowsAsArray: true })
      connection.unprepare({ sql: ONE, rowsAsArray: true })
      await eventually('no statement is left', () => hasNoStatements(servers))
      await note('again', () => execute(connection, ECHO, [2]))
    }),
  },
  {
    name: 'a statement keeps the database that it was prepared in',
    covers: { Connection: 'execute' },
    run: lent(async (connection, { note }) => {
      await execute(connection, 'SELECT database() AS name')
      await query(connection, 'USE information_schema')
      await note('after USE', () => execute(connection, 'SELECT database() AS name'))
    }),
  },
  {
    name: 'maxPreparedStatements',
    covers: { options: 'maxPreparedStatements' },
    options: { maxPreparedStatements: 2 },
    run: lent(async (connection, { servers, eventually }) => {
      for (const n of [1, 2, 3, 4, 5]) await execute(connection, `SELECT ${n}`)
      const counts = () => servers.onBoth("SHOW GLOBAL STATUS LIKE 'Prepared_stmt_count'")
      await eventually('two are left', async () => (await counts()).every(({ Value }) => Number(Value) <= 2))
    }),
  },
]
