// Turns what a connection's `query` and `execute` take into work for a routed client.
import type { Router } from '@readsplit/core'
import { isRecord, outcomeOf } from '@readsplit/core/checks'
import type { Job } from '@readsplit/core/pooling'
import { keepScopeInEvents } from '@readsplit/core/scope'
import type { MysqlConnection } from './connection.ts'
import { type Callback, type Command, driver, type PoolConnection, type QueryOptions } from './driver.ts'

export type Method = 'query' | 'execute'
type Answer = readonly [rows: unknown, fields: unknown]
type Meaning = Pick<Job<MysqlConnection>, 'sql' | 'parameters' | 'statement'>
type Start = (real: MysqlConnection, callback?: Callback) => Command

/** A flag in the server's status. */
const NO_BACKSLASH_ESCAPES = 512

/** Whether a value can put SQL of its own into the text. */
function isRaw(value: unknown): boolean {
  if (typeof value !== 'object' || value === null || ArrayBuffer.isView(value)) return false
  if ('toSqlString' in value) return true
  return (value instanceof Set || value instanceof Map ? [...value.values()] : Object.values(value)).some(isRaw)
}

/** Values change what a text does only in a few cases. Otherwise it is classified without them, and so only once. */
function valuesMatter({ config }: PoolConnection, { sql, values }: QueryOptions): boolean {
  return Boolean(config.queryFormat) || sql.includes('??') || /^\s*(set|use)\b/i.test(sql) || isRaw(values)
}

/** A `query` gets its values at once, as in mysql2, whose callers may go on to change them. */
function filledIn(connection: PoolConnection, options: QueryOptions): { sql: string; start: Start } {
  const fill = (as: PoolConnection): string => as.format(options.sql, options.values ?? [], options.namedPlaceholders)
  const status = connection.serverStatus
  const sql = fill(connection)
  const start: Start = (real, callback) => {
    const { serverStatus = 0 } = real.connection
    const escapesDiffer = ((serverStatus ^ status) & NO_BACKSLASH_ESCAPES) !== 0
    const text = escapesDiffer ? fill(Object.create(connection, { serverStatus: { value: serverStatus } })) : sql
    return real.connection.query({ ...options, sql: text, values: undefined, namedPlaceholders: false }, callback)
  }
  return { sql, start }
}

/** A caller's mistake is thrown at once, as in mysql2. Sent to a server, it would pass for that server's failure. */
function executing(connection: PoolConnection, options: QueryOptions): { sql: string; start: Start } {
  const resolved = { ...options }
  connection._resolveNamedPlaceholders(resolved)
  const { values } = resolved
  const isBad = (value: unknown): boolean => value === undefined || typeof value === 'function'
  // mysql2 checks the values before it uses its connection, and has its own words for what is wrong.
  if (values && (!Array.isArray(values) || values.some(isBad)))
    Reflect.apply(Reflect.get(driver.PoolConnection.prototype, 'execute'), connection, [options])
  return { sql: options.sql, start: (real, callback) => real.connection.execute(options, callback) }
}

/** It may be sent later, and more than once. */
function copyOf(values: unknown): unknown {
  if (Array.isArray(values)) return [...values]
  return isRecord(values) && Object.getPrototypeOf(values) === Object.prototype ? { ...values } : values
}

/** `command` is what the caller holds. It is never sent itself, but gets the outcome of those that are. */
export function jobFor(
  router: Pick<Router<unknown>, 'classify'>,
  connection: PoolConnection,
  method: Method,
  command: Command,
): Job<MysqlConnection, Answer> {
  const options = { ...command._queryOptions, values: copyOf(command._queryOptions.values) }
  const { sql: sent, start } = method === 'query' ? filledIn(connection, options) : executing(connection, options)
  const sql = valuesMatter(connection, options) ? sent : options.sql
  const statement = router.classify(sql)
  const parameters = Array.isArray(options.values) ? options.values : undefined
  const meaning = { sql, parameters, statement }
  command.sql = sent
  if (command.onResult !== undefined) return buffered(meaning, start, command)
  keepScopeInEvents(command)
  const mayHaveRows = !/^\s*(set|use|insert|update|delete|start|begin)\b/i.test(sql)
  return (mayHaveRows ? streaming : buffered)(meaning, start, command)
}

function buffered(meaning: Meaning, start: Start, command: Command): Job<MysqlConnection, Answer> {
  const { sql, parameters, statement } = meaning
  return {
    sql,
    parameters,
    statement,
    send: (real, done) => void start(real, (error, rows, fields) => done(error, [rows, fields])),
    substitute(supplied) {
      const { rows, affected } = outcomeOf(supplied)
      const header = { affectedRows: affected, changedRows: affected, insertId: 0, warningStatus: 0, info: '' }
      return rows.length > 0 || /^\s*(select|with|call)\b/i.test(sql ?? '') ? [rows, []] : [header, undefined]
    },
    finish(error, [rows, fields] = [undefined, undefined]) {
      if (error) return fail(command, error)
      command.emit('fields', fields)
      if (fields === undefined) command.emit('result', rows)
      else if (command.onResult === undefined) for (const row of rows as unknown[]) command.emit('result', row)
      command.emit('end')
      if (fields === undefined) command.onResult?.(null, rows)
      else command.onResult?.(null, rows, fields)
    },
  }
}

function streaming(meaning: Meaning, start: Start, command: Command): Job<MysqlConnection, Answer> {
  return {
    ...meaning,
    isStream: true,
    send(real, done) {
      let failure: unknown
      const finish = (error: unknown): void => {
        real.onLoss = undefined
        done(error)
      }
      const sent = start(real)
      real.onLoss = finish
      command._connection = real.connection
      for (const event of ['fields', 'result']) sent.on(event, (...args) => command.emit(event, ...args))
      sent.on('error', (error) => {
        failure = error
        // After a timeout, the end may never come.
        if (!real.isRefusal(error)) finish(error)
      })
      sent.once('end', () => {
        // A reader that is behind with the last rows would keep the next statement's answer waiting.
        command._connection = null
        process.nextTick(() => real.connection.resume())
        finish(failure)
      })
    },
    finish: (error) => (error ? fail(command, error) : void command.emit('end')),
  }
}

function fail(command: Command, error: unknown): void {
  if (command.onResult === undefined) command.emit('error', error)
  else command.onResult(error)
  command.emit('end')
}
