// biome-ignore-all lint/suspicious/noExplicitAny: TypeORM's driver classes are not among its exported types.
// Whatever readsplit uses of TypeORM beyond its exported types is here, or is checked here. Only instances are changed.
import { unsupportedOrm } from '@readsplit/core/checks'
import { type EventfulPool, whyUnsupported, withoutOwnWrapper } from '@readsplit/core/connections'
import { partsOf } from '@readsplit/mysql-driver'
import type { PgConfig } from '@readsplit/postgres-driver'
import type { Dialect } from 'readsplit'
import { type DataSource, type QueryRunner, type ReplicationMode, SelectQueryBuilder } from 'typeorm'

/** Where TypeORM's own signatures use `any`, overrides have to match them. */
export type Untyped = any

/** A PostgresDriver or a MysqlDriver. */
export type Driver = any

/** Connection options, as the driver for the data source's `type` reads them. */
export type DriverOptions = Readonly<Record<string, any>>

/** A connection in the form in which the driver's `obtainMasterConnection` gives it to a runner. */
export type Lease = unknown

/** TypeORM's own runner for PostgreSQL or MySQL. */
export interface NativeRunner extends QueryRunner {
  query(sql: string, parameters?: any, structured?: boolean): Promise<any>
  stream(sql: string, parameters?: any[], onEnd?: any, onError?: any): Promise<any>
  startTransaction(isolationLevel?: string): Promise<void>
}

export type NativeRunnerClass = new (driver: Driver, mode: ReplicationMode) => NativeRunner

const DRIVER_NAMES = { postgres: ['postgres', 'createPool'], mysql: ['mysql', 'createConnectionOptions'] }

/** Why replicas cannot be used, if this version of TypeORM lacks a name that readsplit relies on. */
export function whyTypeOrmUnsupported(dataSource: DataSource, dialect: Dialect): string | undefined {
  const runner = idleRunner(dataSource.driver)
  return (
    whyUnsupported('TypeORM', dataSource.driver, DRIVER_NAMES[dialect]) ??
    whyUnsupported('TypeORM', runner, ['driver']) ??
    whyUnsupported('TypeORM', new SelectQueryBuilder(dataSource, runner), ['queryRunner', 'obtainQueryRunner']) ??
    whyUnsupported('TypeORM', new SelectQueryBuilder(dataSource, runner).subQuery(), ['parentQueryBuilder'])
  )
}

/** Behaves as the driver does, except that it gets its connections from `obtain`. */
export function connectingWith(driver: Driver, obtain: () => Promise<Lease>): Driver {
  return Object.create(driver ?? null, { obtainMasterConnection: { value: obtain } })
}

/** A native runner that never connects. A patched driver may send a statement on each runner that it makes. */
export function idleRunner(driver: Driver): NativeRunner {
  const idle = connectingWith(driver, () => new Promise(() => {}))
  return Object.getPrototypeOf(driver).createQueryRunner.call(idle, 'master')
}

/** Has a native runner get its connection from `obtain`, and not from the primary's pool, until the result is called. */
export function lendTo(runner: NativeRunner, obtain: () => Promise<Lease>): () => void {
  const { driver } = runner as any
  Object.assign(runner, { driver: connectingWith(driver, obtain) })
  return () => Object.assign(runner, { driver })
}

const originals = new WeakMap<object, boolean>()

/**
 * Whether the method is the very function that TypeORM's class for this object was defined with. A prototype can be
 * patched before readsplit loads, so there is nothing to compare it with but the definition, which no patch changes.
 */
export function isOriginal(object: object, method: unknown): boolean {
  if (typeof method !== 'function') return false
  if (!originals.has(method)) {
    // TypeORM's is the oldest class that can connect. Any after it are the application's.
    let own = object
    for (let next = object; next !== null; next = Object.getPrototypeOf(next))
      if (Object.hasOwn(next, 'connect')) own = next
    const textOf = (code: unknown): string => Function.prototype.toString.call(code)
    originals.set(method, textOf(own.constructor).includes(textOf(method)))
  }
  return originals.get(method) as boolean
}

/** Whether `other` has been given the driver's fields. A proxy of the driver, or an heir of it, is no such copy. */
export function isCopyOf(driver: Driver, other: Driver): boolean {
  if (other === driver || other?.constructor?.prototype?.createQueryRunner === undefined) return false
  if (Object.prototype.isPrototypeOf.call(driver, other)) return false
  return other.constructor !== driver.constructor || other !== (driver.dataSource ?? driver.connection).driver
}

/** Whether a copy of a driver gets its connections just as the driver does, so that ours can take their place. */
export function sharesConnections(copy: Driver, driver: Driver): boolean {
  const same = ['master', 'pool', 'poolCluster', 'isReplicated', 'obtainMasterConnection']
  return same.every((name) => copy[name] === driver[name]) && isOriginal(copy, copy.obtainMasterConnection)
}

/** pg or mysql2, as the driver has loaded it. */
export function libraryOf<Library>(driver: Driver): Library {
  return driver.postgres ?? driver.mysql
}

/** Where TypeORM can no longer be asked for a server's settings, these are enough to probe the server. */
function bareConfig({ host, port, socketPath, username, password, database, ssl }: DriverOptions): object {
  return { host, port, socketPath, user: username, password, database, ssl }
}

/** The pool settings that TypeORM would use. It builds and connects in one method, so that is given a stand-in pool. */
export function postgresConfig(driver: Driver, options: DriverOptions): PgConfig {
  // The method on the driver itself is replaced while a read-only deployment connects.
  const { createPool } = Object.getPrototypeOf(driver)
  if (createPool === undefined) return { ...bareConfig(options), connectionString: options.url, ...options.extra }
  let config: PgConfig | undefined
  function Pool(given: PgConfig): object {
    config = given
    return { on() {}, connect() {} }
  }
  const postgres = Object.create(driver.postgres, { Pool: { value: Pool } })
  createPool.call(Object.create(driver, { postgres: { value: postgres } }), options, options).catch(() => {})
  if (config !== undefined) return config
  // With no settings, pg would connect to the local host.
  throw unsupportedOrm(
    "This version of TypeORM's PostgreSQL driver builds its pool in an unknown way. Use a supported version.",
  )
}

/** The pool settings that TypeORM would use. */
export function mysqlConfig(driver: Driver, options: DriverOptions): DriverOptions {
  if (driver.createConnectionOptions !== undefined) return driver.createConnectionOptions(options, options)
  return { ...bareConfig(options), ...(options.url && partsOf(new URL(options.url))), ...options.extra }
}

/** What pg makes of the settings in a URL's query string, as settings for its config. */
export function postgresSettingsOf(driver: Driver, query: URLSearchParams): PgConfig {
  const parsed = new driver.postgres.Client({ connectionString: `postgres://host/?${query}` }).connectionParameters
  const names = [...query.keys()].flatMap((name) => (name.startsWith('ssl') ? ['ssl', name] : [name]))
  return Object.fromEntries(names.map((name) => [name, parsed[name] ?? query.get(name)]))
}

/** The fields to swap into a connecting driver, so that `adopt` gets its pool before that opens a connection. */
export function poolInterception(
  driver: Driver,
  adopt: (pool: EventfulPool) => object,
  untried?: () => object,
): object {
  const { postgres, mysql } = driver
  function Pool(config: object): object {
    return adopt(postgres === undefined ? mysql.createPool(config) : new postgres.Pool(config))
  }
  const library = Object.create(postgres ?? mysql, { Pool: { value: Pool }, createPool: { value: Pool } })
  // TypeORM's own `createPool` tries the pool, and fails if its server is down.
  const withoutTrying = untried && { createPool: async () => untried() }
  return { [postgres === undefined ? 'mysql' : 'postgres']: library, ...withoutTrying }
}

/** The driver's own pool, for the moment in which `obtainThrough` has put another in its place. */
let displaced: { readonly driver: Driver; readonly pool: EventfulPool | undefined } | undefined

/** The pool that TypeORM's driver has opened, if any. */
export function poolOfDriver(driver: Driver): EventfulPool | undefined {
  if (displaced?.driver === driver) return displaced?.pool
  // A MySQL driver has a cluster if it connected with a `replication` block before it was routed.
  return driver.master ?? driver.pool ?? driver.poolCluster?._nodes?.MASTER?.pool
}

/**
 * Gets a connection from another server's pool through the driver's own method, so that an application's wrapper of
 * that method prepares it too. `pool` takes the place of the driver's only until the method returns its promise.
 */
export function obtainThrough(driver: Driver, pool: object): Promise<Lease> {
  const name = driver.postgres === undefined ? 'pool' : 'master'
  const [outer, own, { poolCluster }] = [displaced, driver[name], driver]
  displaced = { driver, pool: poolOfDriver(driver) }
  driver[name] = pool
  if (poolCluster) driver.poolCluster = undefined
  try {
    return Promise.resolve(withoutOwnWrapper(driver.obtainMasterConnection).call(driver))
  } catch (error) {
    return Promise.reject(error)
  } finally {
    displaced = outer
    driver[name] = own
    if (poolCluster) driver.poolCluster = poolCluster
  }
}
