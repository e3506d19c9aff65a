import { once } from 'node:events'
import { createRequire } from 'node:module'
import type { Readable } from 'node:stream'
import QueryStream from 'pg-query-stream'
import type { Dialect } from '../../schema'
import type { Unfinished } from '../program'
import { LONG_READ } from '../statements'
import { sendOn } from '../wrap'

const require = createRequire(import.meta.url)
const Cursor = require('pg-cursor')
const copyStreams = require('pg-copy-streams')

export const UNFINISHED: Record<Dialect, Unfinished[]> = {
  postgres: ['stream', 'cursor', 'copy', 'query', 'transaction'],
  mysql: ['stream', 'query', 'transaction'],
}

export const firstRowOf = (rows: Readable) =>
  once(
    rows.on('error', () => {}),
    'readable',
  )

export async function drop(rows: Readable) {
  await firstRowOf(rows)
  if (!rows.destroy().closed) await once(rows, 'close')
}

/** Starts something on a connection of pg or mysql2, and returns while it is under way. */
export async function startOn(dialect: Dialect, connection: any, what: Unfinished) {
  const sql = LONG_READ[dialect]
  switch (what) {
    case 'query':
      return void sendOn(connection, sql)
    case 'transaction':
      return sendOn(connection, 'BEGIN')
    case 'cursor':
      return connection.query(new Cursor(sql).on('error', () => {})).read(1)
    case 'copy':
      return firstRowOf(connection.query(copyStreams.to(`COPY (${sql}) TO STDOUT`)))
    case 'stream':
      return firstRowOf(
        dialect === 'postgres' ? connection.query(new QueryStream(sql)) : connection.query(sql).stream(),
      )
  }
}
