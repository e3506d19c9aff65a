// Turns what `client.query` takes into work for a routed client.
import { type Router, statementOf } from '@readsplit/core'
import { outcomeOf } from '@readsplit/core/checks'
import type { Job } from '@readsplit/core/pooling'
import { currentScope, keepScopeInEvents, within } from '@readsplit/core/scope'
import type pg from 'pg'
import type { PgConnection } from './connection.ts'

export type Callback = (error: unknown, result?: unknown) => void
type Classifier = Pick<Router<unknown>, 'classify'>

/** What pg asks of a cursor, a stream or a `Query`, and where the known ones keep their text. */
export interface Submittable extends pg.Submittable {
  readonly text?: unknown
  readonly cursor?: Submittable
  callback?: Callback | undefined
  close?: (...args: unknown[]) => unknown
  emit?(event: never): boolean
  handleError(error: unknown, connection: unknown): void
}

const UNKNOWN = statementOf('write')

function meaningOf(router: Classifier, sql: unknown): Pick<Job<PgConnection>, 'sql' | 'statement'> {
  return typeof sql === 'string' ? { sql, statement: router.classify(sql) } : { statement: UNKNOWN }
}

/** `config` and `values` are the job's own, since it may be sent later, and more than once. */
export function queryJob(
  router: Classifier,
  config: string | pg.QueryConfig,
  values: unknown[] | undefined,
  callback: Callback,
): Job<PgConnection, pg.QueryResult> {
  const { sql, statement } = meaningOf(router, typeof config === 'string' ? config : config.text)
  return {
    sql,
    statement,
    parameters: values,
    send: sender(config, values),
    substitute(supplied) {
      const { rows, affected } = outcomeOf(supplied)
      return { command: /\w+/.exec(sql ?? '')?.[0].toUpperCase() ?? '', rowCount: affected, oid: 0, rows, fields: [] }
    },
    finish: (error, result) => (error ? callback(error) : callback(null, result)),
  }
}

/** A setting's is kept for as long as its client, and must not keep the caller's callback alive. */
function sender(
  config: string | pg.QueryConfig,
  values: unknown[] | undefined,
): Job<PgConnection, pg.QueryResult>['send'] {
  return (connection, done) => connection.query(typeof config === 'string' ? config : { ...config }, values, done)
}

export function streamJob(
  router: Classifier,
  submittable: Submittable,
  connection: unknown,
): Job<PgConnection, undefined> {
  const cursor = submittable.cursor ?? submittable
  const { close } = cursor
  const { callback } = submittable
  const scope = currentScope()
  let isClosed = false
  let isSent = false
  if (callback !== undefined) submittable.callback = (...args) => within(scope, () => callback(...args))
  if (typeof submittable.emit === 'function') keepScopeInEvents(submittable as Required<Submittable>)
  // A cursor forgets that it was closed before it had a connection, and would then keep one for ever.
  if (typeof close === 'function') {
    cursor.close = (...args) => {
      isClosed = true
      return close.apply(cursor, args)
    }
  }
  return {
    ...meaningOf(router, cursor.text),
    isStream: true,
    send(on, done) {
      isSent = true
      if (isClosed) done(undefined)
      else on.submit(submittable, done)
    },
    finish(error) {
      if (error && !isSent && !isClosed) submittable.handleError(error, connection)
    },
  }
}
