// Turns what a connection's `query` and `execute` take into work for a routed client.
import type { Router } from '@readsplit/core'
import { isRecord, outcomeOf } from '@readsplit/core/checks'
import type { Job } from '@readsplit/core/pooling'
import { keepScopeInEvents } from '@readsplit/core/scope'
import { type Callback, type Command, type Connection, driver } from './driver.ts'
import type { MysqlConnection } from './driver-connection.ts'

export type Method = 'query' | 'execute'
type MysqlJob = Job<MysqlConnection, readonly [rows: unknown, fields: unknown]>
type Described = Pick<MysqlJob, 'sql' | 'parameters' | 'statement'>
/** Gives the statement to mysql2 on one server's connection. */
type Start = (on: MysqlConnection, callback?: Callback) => Command

/** A flag in the server's status. */
const NO_BACKSLASH_ESCAPES = 512

/** Whether a value can put SQL of its own into the text. */
function isRaw(value: unknown): boolean {
  if (typeof value !== 'object' || value === null || ArrayBuffer.isView(value)) return false
  if ('toSqlString' in value) return true
  return (value instanceof Set || value instanceof Map ? [...value.values()] : Object.values(value)).some(isRaw)
}

/** Values change what a text does only in a few cases. Otherwise it is classified without them, and so only once. */
function valuesChangeEffect({ config }: Connection, sql: string, values: unknown): boolean {
  return Boolean(config.queryFormat) || sql.includes('??') || /^\s*(set|use)\b/i.test(sql) || isRaw(values)
}

/** A caller may change its values as soon as `query` has returned, so they go into the text at once, as in mysql2. */
function queryStart(connection: Connection, command: Command, values: unknown): Start {
  const { sql: template, namedPlaceholders, _queryOptions: options } = command
  const format = (as: Connection): string => as.format(template, values === undefined ? [] : values, namedPlaceholders)
  const { serverStatus: statusThen = 0 } = connection
  const text = format(connection)
  command.sql = text
  return (on, callback) => {
    const { serverStatus = 0 } = on.connection
    const escapesDiffer = ((serverStatus ^ statusThen) & NO_BACKSLASH_ESCAPES) !== 0
    const sql = escapesDiffer ? format(Object.create(connection, { serverStatus: { value: serverStatus } })) : text
    return on.connection.query({ ...options, sql, values: [] }, callback)
  }
}

function executeStart(connection: Connection, command: Command, values: unknown): Start {
  const options = { ...command._queryOptions, sql: command.sql, values }
  const isBad = (value: unknown): boolean => value === undefined || typeof value === 'function'
  // mysql2 throws at once for such values, in its own words, before it uses its connection.
  if (values && (!Array.isArray(values) || values.some(isBad)))
    driver.PoolConnection.prototype.execute.call(connection, options)
  return (on, callback) => on.connection.execute(options, callback)
}

/** A statement may be sent later, and more than once, so it keeps values of its own. */
function copyOf(values: unknown): unknown {
  if (Array.isArray(values)) return [...values]
  return isRecord(values) && Object.getPrototypeOf(values) === Object.prototype ? { ...values } : values
}

/** `command` is what the caller holds. It is never sent itself, but gets the outcome of the commands that are. */
export function jobFor(
  router: Pick<Router<unknown>, 'classify'>,
  connection: Connection,
  method: Method,
  command: Command,
): MysqlJob {
  connection._resolveNamedPlaceholders(command)
  const template = String(command.sql)
  const values = copyOf(command.values)
  const start = (method === 'query' ? queryStart : executeStart)(connection, command, values)
  const sql = valuesChangeEffect(connection, template, values) ? String(command.sql) : template
  const described = { sql, parameters: Array.isArray(values) ? values : undefined, statement: router.classify(sql) }
  if (command.onResult !== undefined) return buffered(described, start, command)
  keepScopeInEvents(command)
  // A stream cannot be sent twice, but a SET with no callback, as listeners send it, has to reach every server.
  const mayHaveRows = !/^\s*(set|use|insert|update|delete|start|begin)\b/i.test(sql)
  return (mayHaveRows ? streaming : buffered)(described, start, command)
}

function buffered({ sql, parameters, statement }: Described, start: Start, command: Command): MysqlJob {
  return {
    sql,
    parameters,
    statement,
    send: (on, done) => void start(on, (error, rows, fields) => done(error, [rows, fields])),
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

function streaming(described: Described, start: Start, command: Command): MysqlJob {
  return {
    ...described,
    isStream: true,
    send(on, done) {
      let failure: unknown
      const finish = (error: unknown): void => {
        on.onLoss = undefined
        done(error)
      }
      const sent = start(on)
      on.onLoss = finish
      command._connection = on.connection
      for (const event of ['fields', 'result']) sent.on(event, (...args) => command.emit(event, ...args))
      sent.on('error', (error) => {
        failure = error
        // After a timeout, the end may never come.
        if (!on.isRefusal(error)) finish(error)
      })
      sent.once('end', () => {
        // A slow reader may have paused the connection on the last rows, which would hold up the next statement.
        command._connection = null
        process.nextTick(() => on.connection.resume())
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
