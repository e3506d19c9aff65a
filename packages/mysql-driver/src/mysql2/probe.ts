import { connectPinned, pinnedStream } from '@readsplit/core/checks'
import { type ProbeConnection, type Row, Sockets } from '@readsplit/core/connections'
import type { MysqlConfig } from '../url.ts'
import type { Mysql2Connection, Mysql2Library } from './types.ts'

/** Undoes the application's settings that rewrite a statement or reshape its rows. */
const PLAIN_QUERIES = {
  namedPlaceholders: false,
  queryFormat: undefined,
  // mysql2 lets nothing but another function override a `typeCast` function in a connection's config.
  typeCast: (_field: unknown, next: () => unknown): unknown => next(),
  nestTables: false,
  rowsAsArray: false,
}

export function plainQuery(connection: Mysql2Connection, sql: string, values?: readonly unknown[]): Promise<Row[]> {
  return new Promise((resolve, reject) => {
    connection.query({ ...PLAIN_QUERIES, sql }, values, (error, rows) =>
      error ? reject(error) : resolve(Array.isArray(rows) ? rows : []),
    )
  })
}

/** The `stream` option for one address of a config's host. mysql2 sets keep-alive only on a socket of its own. */
export function streamTo(
  ip: string,
  { host, port = 3306, enableKeepAlive, keepAliveInitialDelay }: MysqlConfig,
): unknown {
  const keepAlive = { keepAlive: enableKeepAlive !== false, keepAliveInitialDelay: keepAliveInitialDelay as number }
  return pinnedStream(ip, () => connectPinned(ip, { host: String(host), port: Number(port), ...keepAlive }))
}

/** One connection as the pool would open it, which keeps no process alive. The caller has its own time limits. */
export function openMysql2Probe(
  library: Mysql2Library,
  config: object,
  credentials?: Promise<object>,
): ProbeConnection {
  const sockets = new Sockets()
  let isClosed = false
  let connection: Mysql2Connection | undefined
  const opened = Promise.resolve(credentials).then((given) => {
    if (isClosed) throw new Error('Pool is closed')
    connection = library.createConnection({ ...config, ...given, ...PLAIN_QUERIES, connectTimeout: 0 })
    // The next probe finds out that the connection is gone.
    connection.on('error', () => {})
    connection.stream?.unref?.()
    sockets.add(connection.stream)
    return connection
  })
  return {
    query: (sql) => opened.then((ready) => plainQuery(ready, sql)),
    close() {
      isClosed = true
      connection?.end(() => {})
      sockets.destroy()
    },
  }
}
