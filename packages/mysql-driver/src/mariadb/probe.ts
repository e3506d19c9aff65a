import type { Socket as NetSocket } from 'node:net'
import { connectPinned, ipOf } from '@readsplit/core/checks'
import {
  type EventfulPool,
  failedToConnect,
  lostError,
  type ProbeConnection,
  type Row,
  type Socket,
  Sockets,
} from '@readsplit/core/connections'
import type { MariaDbConfig } from './config.ts'

export const PLAIN_ROWS = { rowsAsArray: false, nestTables: false, metaAsArray: false }

type Queryable = Record<'query' | 'execute', (...args: unknown[]) => Promise<Row[]>>

export type LentConnection = Queryable & { readonly threadId: number; release(): Promise<void> }

/** The slice of the driver's pool that is used here. */
export interface MariaDbPool extends EventfulPool, Queryable {
  getConnection(): Promise<LentConnection>
  totalConnections(): number
  idleConnections(): number
  taskQueueSize(): number
  end(): Promise<void>
}

/** A socket as the driver would open it. */
export function socketFor(config: MariaDbConfig): NetSocket {
  const { connect } = process.getBuiltinModule('node:net')
  const { socketPath, host = 'localhost', port = 3306 } = config
  const [ip, place] = [ipOf(config), { host, port: Number(port) }]
  if (typeof socketPath === 'string') return connect(socketPath)
  return (ip === undefined ? connect(place) : connectPinned(ip, place)).setNoDelay(true)
}

/** One connection as the pool would open it, which keeps no process alive. Prisma's adapter can only make pools. */
export function openMariaDbProbe(
  createPool: (config: MariaDbConfig) => MariaDbPool | Promise<MariaDbPool>,
  config: MariaDbConfig,
  timeoutMs: number,
  credentials?: Promise<object>,
): ProbeConnection {
  const sockets = new Sockets()
  const waiting = new Set<(error: unknown) => void>()
  // The pool retries a dead server until its timeout. Only its logger hears of each failure as it happens.
  const onError = (error: unknown): void => {
    for (const fail of waiting) fail(error)
  }
  const limit = 2 * timeoutMs
  const probeConfig = {
    ...config,
    // This spares a SET NAMES. If the connection broke during one, mariadb 3.4 would leave an unhandled rejection.
    collation: config.collation ?? 'UTF8MB4_GENERAL_CI',
    initSql: undefined,
    connectionLimit: 1,
    minimumIdle: 1,
    idleTimeout: 0,
    leakDetectionTimeout: 0,
    minDelayValidation: 2 ** 30,
    acquireTimeout: limit,
    initializationTimeout: limit,
    connectTimeout: limit,
    logger: { error: onError, warning: () => {} },
    stream: config.stream && ipOf(config) === undefined ? config.stream : connectWith(config, sockets, onError),
  }
  const opened = Promise.resolve(credentials).then((given) => createPool({ ...probeConfig, ...given }))
  // A replica refuses an `initSql` that writes. Left to the driver, that would be retried on timers that outlast `close`.
  const ready = opened.then(async (pool) => {
    for (const sql of config.initSql ? [config.initSql].flat() : []) await pool.query(sql)
    return pool
  })
  ready.catch(failedToConnect)
  return {
    query: (sql) =>
      new Promise((resolve, reject) => {
        waiting.add(reject)
        ready
          .then((pool) => pool.query({ sql, ...PLAIN_ROWS }))
          .then(resolve, reject)
          .finally(() => waiting.delete(reject))
      }),
    close() {
      onError(new Error('Pool is closed'))
      opened.then((pool) => pool.end()).catch(() => {})
      sockets.destroy()
    },
  }
}

/** Opens the probe's socket ourselves, so that it does not keep the process alive and can be broken. */
function connectWith(config: MariaDbConfig, sockets: Sockets, onError: (error: unknown) => void): unknown {
  let used = false
  return (done: (error: Error | null, socket?: Socket) => void): void => {
    // One connection per probe: the router decides when to try again, not the pool.
    if (used) {
      onError(lostError())
      return void done(lostError())
    }
    used = true
    const socket = socketFor(config).unref()
    socket.on('error', () => {})
    sockets.add(socket)
    done(null, socket)
    // TLS passes this socket's errors on to its own. During a login the driver hears them first, and removes every
    // listener from that one, so that breaking the probe would end the process.
    socket.on('newListener', (event, listener) => {
      if (event === 'error') process.nextTick(() => socket.off(event, listener))
    })
  }
}
