// Turns what `client.query` takes into work for a routed client.
import { type Router, statementOf } from '@readsplit/core'
import { outcomeOf } from '@readsplit/core/checks'
import type { Job, Send } from '@readsplit/core/pooling'
import { currentScope, keepScopeInEvents, within } from '@readsplit/core/scope'
import type pg from 'pg'
import type { PgConnection } from './driver-connection.ts'
import { snapshotOf } from './values.ts'

export type Callback = (error: unknown, result?: unknown) => void
type Classifier = Pick<Router<unknown>, 'classify'>

/** What pg asks of a cursor, a stream or a `Query`, and where the known ones keep their text. */
export interface Submittable extends pg.Submittable {
  readonly text?: string
  readonly cursor?: Submittable
  callback?: Callback | undefined
  close?: (...args: unknown[]) => unknown
  emit?(event: never): boolean
  handleError(error: unknown, connection: unknown): void
}

const UNKNOWN = statementOf('write')

export function queryJob(
  router: Classifier,
  config: string | pg.QueryConfig,
  given: unknown,
  callback: Callback,
): Job<PgConnection, pg.QueryResult> {
  // pg is left to refuse values that are no array.
  const values = Array.isArray(given) ? snapshotOf(given) : ((given || undefined) as undefined)
  const text: unknown = typeof config === 'string' ? config : config.text
  const sql = typeof text === 'string' ? text : undefined
  return {
    sql,
    statement: sql === undefined ? UNKNOWN : router.classify(sql),
    parameters: values,
    send: sender(config, values),
    substitute(supplied) {
      const { rows, affected } = outcomeOf(supplied)
      return { command: /\w+/.exec(sql ?? '')?.[0].toUpperCase() ?? '', rowCount: affected, oid: 0, rows, fields: [] }
    },
    finish: (error, result) => (error ? callback(error) : callback(null, result)),
  }
}

/** A client keeps the sender of a SET for its other servers, so that must not close over the caller's callback. */
function sender(config: string | pg.QueryConfig, values: unknown[] | undefined): Send<PgConnection, pg.QueryResult> {
  return (connection, done) => connection.query(typeof config === 'string' ? config : { ...config }, values, done)
}

export function streamJob(router: Classifier, submittable: Submittable, connection: unknown): Job<PgConnection> {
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
    sql: cursor.text,
    statement: typeof cursor.text === 'string' ? router.classify(cursor.text) : UNKNOWN,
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
