import {
  breakSocket,
  failedToConnect,
  markAsOurs,
  type PoolDriver,
  type PoolPlan,
  type PoolSource,
  type ProbeConnection,
  ServerPool,
  turnedAway,
  type Urgency,
} from '@readsplit/core/connections'
import { MYSQL_FAMILY } from '../session.ts'
import { locationOf, type MysqlConfig } from '../url.ts'
import { openMysql2Probe, plainQuery } from './probe.ts'
import type { Callback, Mysql2Connection, Mysql2Library, NativePool } from './types.ts'

export const MYSQL2: PoolDriver<Mysql2Connection> = {
  ...MYSQL_FAMILY,
  name: 'mysql2',
  events: ['connection', 'acquire', 'release'],
  methods: ['getConnection'],
  privateNames: ['_allConnections', '_freeConnections', '_connectionQueue'],
  discard: (connection) => breakSocket((connection as Mysql2Connection).stream),
  query: plainQuery,
}

export class Mysql2ServerPool extends ServerPool<NativePool, Mysql2Connection, MysqlConfig> {
  readonly #library: Mysql2Library

  constructor(library: Mysql2Library, plan: PoolPlan, source: PoolSource<NativePool, MysqlConfig>) {
    super(MYSQL2, plan, { create: (config) => library.createPool(config), ...source })
    this.#library = library
  }

  parts(): ReturnType<ServerPool['parts']> {
    return locationOf(this.source.config() as MysqlConfig)
  }

  openProbe(): ProbeConnection {
    // Making the pool opens no connection, and shows what an untouched one is like.
    if (this.source.original !== undefined) this.examine(this.native)
    const config = this.source.config() as MysqlConfig
    return openMysql2Probe(this.#library, config, this.plan.credentials && this.credentials())
  }

  /** mysql2 opens connections only in `getConnection`, which it calls again for a waiter when there is room. */
  protected instrument(pool: NativePool): void {
    const own = Object.hasOwn(pool, 'getConnection') ? pool.getConnection : undefined
    const trackAll = (): void => {
      for (const connection of pool._allConnections?.toArray() ?? []) this.track(connection, connection.stream)
    }
    const borrow = (borrower: Callback<Mysql2Connection>, credentials?: object): void => {
      const fail = (error: unknown): void => borrower(failedToConnect(error as Error), undefined as never)
      const { connectionLimit, connectionConfig } = pool.config
      const hasRoom = connectionLimit === 0 || Number(pool._allConnections?.length) < connectionLimit
      const opens = hasRoom && pool._freeConnections?.length === 0
      if (credentials !== undefined) Object.assign(connectionConfig, credentials)
      else if (opens && this.plan.credentials) return void this.credentials().then((got) => borrow(borrower, got), fail)
      const getConnection: NativePool['getConnection'] = own ?? Object.getPrototypeOf(pool).getConnection
      getConnection.call(pool, (error, connection) => (error ? fail(error) : this.#lend(connection, borrower, borrow)))
      if (opens) trackAll()
    }
    const value = markAsOurs((borrower: Callback<Mysql2Connection>) => borrow(borrower), pool.getConnection)
    Object.defineProperty(pool, 'getConnection', { value, writable: true, configurable: true })
    trackAll()
  }

  protected dropRetired({ _connectionQueue: queue }: NativePool, urgency: Urgency): void {
    while (urgency === 'with-waiters' && queue?.length) process.nextTick(queue.shift() as () => void, turnedAway())
  }

  protected end(pool: NativePool): Promise<unknown> {
    return new Promise((resolve) => pool.end(resolve))
  }

  /** A busy pool hands a connection from one borrower to the next with no event, so a retired one is dropped here. */
  #lend(connection: Mysql2Connection, borrower: Callback<Mysql2Connection>, again: NativePool['getConnection']): void {
    const fail = (error: Error): void => {
      connection.destroy()
      borrower(failedToConnect(error), undefined as never)
    }
    if (this.isCurrent(connection)) {
      const settingUp = this.setUp(connection)
      if (settingUp === undefined) borrower(null, connection)
      else this.track(connection, connection.stream)
      settingUp?.then(() => borrower(null, connection), fail)
    } else {
      connection.destroy()
      again(borrower)
    }
  }
}
