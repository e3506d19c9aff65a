// biome-ignore-all lint/suspicious/noExplicitAny: TypeORM's driver classes are not part of its public types.
// Every name inside TypeORM's drivers that readsplit relies on is in this file. Only instances are ever changed.
import { type EventfulPool, ownWrapper, whyUnsupported, withoutOwnWrapper } from '@readsplit/core/connections'
import type { PgConfig, PgPool } from '@readsplit/postgres-driver'
import { ReadsplitError } from 'readsplit'
import type { DataSource, QueryRunner, ReplicationMode } from 'typeorm'
import { currentMethods } from './methods.ts'

/** A PostgresDriver or a MysqlDriver. */
export type Driver = any

/** Where TypeORM's own signatures use `any`, overrides have to match them. */
export type Untyped = any

/** Connection options, as the driver for the data source's `type` reads them. */
export type DriverOptions = Readonly<Record<string, any>>

/** The methods of a native runner that ours replace. */
export interface NativeRunner
  extends Omit<
    QueryRunner,
    'query' | 'connect' | 'stream' | 'release' | `${'start' | 'commit' | 'rollback'}Transaction` | 'getReplicationMode'
  > {
  query(sql: string, parameters?: any, structured?: boolean): Promise<any>
  connect(): Promise<any>
  stream(sql: string, parameters?: any[], onEnd?: () => unknown, onError?: (error: unknown) => unknown): Promise<any>
  release(): Promise<void>
  startTransaction(isolationLevel?: string): Promise<void>
  commitTransaction(): Promise<void>
  rollbackTransaction(): Promise<void>
  getReplicationMode(): ReplicationMode
}

export type NativeRunnerClass = new (driver: Driver, mode: ReplicationMode) => NativeRunner

export function driverOf(dataSource: DataSource): Driver {
  return dataSource.driver
}

export function nativeRunnerClass(driver: Driver): NativeRunnerClass {
  // A patched driver may send a statement on each runner that it makes, and there is no pool yet.
  const idle = Object.create(driver, { obtainMasterConnection: { value: () => new Promise(() => {}) } })
  return Object.getPrototypeOf(driver).createQueryRunner.call(idle, 'master').constructor
}

/** Has a native runner's `connect` call `obtain`, instead of asking the primary's pool, until the result is called. */
export function lendTo(runner: NativeRunner, obtain: () => Promise<unknown>): () => void {
  const { driver } = runner as any
  Object.assign(runner, { driver: Object.create(driver, { obtainMasterConnection: { value: obtain } }) })
  return () => Object.assign(runner, { driver })
}

/** The PostgreSQL runner ends a connection that it releases with an error. */
export function discardConnection(runner: NativeRunner, error: unknown): void {
  void (runner as any).releasePostgresConnection?.(error || true)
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

const DRIVER_NAMES = ['createPool', 'obtainMasterConnection', 'afterConnect', 'isReturningSqlSupported']
const OWN_NAMES = { postgres: ['postgres'], mysql: ['mysql', 'createConnectionOptions'] }

export function whyDriverUnsupported(driver: Driver, dialect: keyof typeof OWN_NAMES): string | undefined {
  return whyUnsupported('TypeORM', driver, [...DRIVER_NAMES, ...OWN_NAMES[dialect]])
}

const hidden = new WeakMap<object, Driver>()

/** The driver's methods that ours hide: its class's, or the wrappers that the application had put on it. */
function methodsBelow(driver: Driver): Driver {
  return hidden.get(driver) ?? driver
}

export function inheritedRunnerMaker(driver: Driver): (mode: ReplicationMode) => QueryRunner {
  return methodsBelow(driver).createQueryRunner
}

/** A proxy of the driver, or an object that inherits from it, is no copy. */
function isCopyOf(driver: Driver, other: Driver): boolean {
  if (other === driver || other?.constructor?.prototype?.createQueryRunner === undefined) return false
  if (Object.prototype.isPrototypeOf.call(driver, other)) return false
  return other.constructor !== driver.constructor || other !== (driver.dataSource ?? driver.connection).driver
}

/** Whether a copy of a driver gets its connections just as the driver does, so that ours can take their place. */
function sharesConnections(copy: Driver, driver: Driver): boolean {
  const same = ['master', 'pool', 'poolCluster', 'isReplicated', 'obtainMasterConnection']
  return same.every((name) => copy[name] === driver[name]) && isOriginal(copy, copy.obtainMasterConnection)
}

export function obtainFromPrimary<Lease>(driver: Driver): Promise<Lease> {
  return driver.obtainMasterConnection()
}

/** The pool settings that TypeORM would use. It builds and connects in one method, so that is given a stand-in pool. */
export function postgresConfig(driver: Driver, options: DriverOptions): PgConfig {
  let config: PgConfig | undefined
  class StandIn {
    constructor(given: PgConfig) {
      config = given
    }
    on(): void {}
    connect(): void {}
  }
  const postgres = Object.create(driver.postgres, { Pool: { value: StandIn } })
  // The driver's own `createPool` is replaced while a read-only deployment connects.
  const { createPool } = Object.getPrototypeOf(driver)
  createPool.call(Object.create(driver, { postgres: { value: postgres } }), options, options).catch(() => {})
  if (config !== undefined) return config
  // With no settings, pg would connect to the local host.
  throw new ReadsplitError(
    'READSPLIT_UNSUPPORTED_ORM',
    "This version of TypeORM's PostgreSQL driver builds its pool in an unknown way. Use a supported version.",
  )
}

/** What pg makes of the settings in a URL's query string, as settings for its config. */
export function postgresSettingsOf(driver: Driver, query: URLSearchParams): PgConfig {
  const parsed = new driver.postgres.Client({ connectionString: `postgres://host/?${query}` }).connectionParameters
  const names = [...query.keys()].flatMap((name) => (name.startsWith('ssl') ? ['ssl', name] : [name]))
  return Object.fromEntries(names.map((name) => [name, parsed[name] ?? query.get(name)]))
}

export function postgresLibrary(driver: Driver): { Pool: new (config: PgConfig) => PgPool } {
  return driver.postgres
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
 * Gets a connection as the driver would, with `pool` in the place of its own for as long as that does not wait. Whatever
 * the application has put around the driver's method, or in its place, so runs for every server.
 */
export function obtainThrough<Lease>(driver: Driver, pool: object): Promise<Lease> {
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

export function mysqlConfig(driver: Driver, options: DriverOptions): Record<string, any> {
  return driver.createConnectionOptions(options, options)
}

export function mysqlLibrary<Library>(driver: Driver): Library {
  return driver.mysql
}

/** The steps of a driver's life, each given the native step to run. */
export interface Lifecycle {
  connect(native: (plan: ConnectPlan) => Promise<void>, undo: () => Promise<void>): Promise<void>
  /** With `borrow`, the native step uses that connection in place of one to the primary, and writes nothing. */
  afterConnect(native: (borrow?: Borrow) => Promise<void>): Promise<void>
  disconnect(native: () => Promise<void>): Promise<void>
  createQueryRunner(mode: ReplicationMode, native: () => QueryRunner): QueryRunner
  /** Is given each runner that a copy of the driver makes on the driver's pool. */
  adoptFromCopy(made: QueryRunner, mode: ReplicationMode): QueryRunner
}

type Borrow = () => Promise<unknown>

/** Installs the PostgreSQL extensions that entities need in another database. The driver, which may be in use, is not changed. */
export function installExtensions(driver: Driver, borrow: Borrow): Promise<void> {
  const elsewhere = Object.create(driver, { obtainMasterConnection: { value: borrow } })
  // Not a wrapper on the driver itself, which may be bound to it.
  return Object.getPrototypeOf(driver).afterConnect.call(elsewhere)
}

export interface ConnectPlan {
  /** The options with the primary's credentials at the top, and no `replication` block. */
  readonly options: DriverOptions
  /** Is given the primary's pool before that first connects. */
  adopt(pool: EventfulPool): EventfulPool
  /** Makes the primary's pool without trying it. */
  readonly untriedPool: (() => EventfulPool) | undefined
}

async function refuse(): Promise<never> {
  throw new ReadsplitError('READSPLIT_CLOSED', 'The data source is being destroyed. Await your queries first.')
}

export function takeOver(driver: Driver, lifecycle: Lifecycle): void {
  const native = currentMethods(driver)
  hidden.set(driver, native)
  driver.isReplicated = false
  const inPlaceOfObtain = (borrow: Borrow): Borrow => ownWrapper(() => borrow(), driver.obtainMasterConnection)
  driver.createQueryRunner = function (this: Driver, mode: ReplicationMode): QueryRunner {
    // Row-security libraries copy a driver's fields, this one included, to a subclass that makes runners of its own.
    if (!isCopyOf(driver, this))
      return lifecycle.createQueryRunner(mode, () => native.createQueryRunner.call(driver, mode))
    const made = this.constructor.prototype.createQueryRunner.call(this, mode)
    return sharesConnections(this, driver) ? lifecycle.adoptFromCopy(made, mode) : made
  }
  driver.disconnect = () =>
    lifecycle.disconnect(() =>
      // The pool outlasts the routing by a moment, and would take a statement that belongs to another database.
      swappingUntilSettled(driver, { obtainMasterConnection: inPlaceOfObtain(refuse) }, () =>
        native.disconnect.call(driver),
      ),
    )
  driver.connect = () =>
    lifecycle.connect(
      ({ options, adopt, untriedPool }) => {
        const { postgres, mysql } = driver
        function Pool(config: object): object {
          return adopt(postgres === undefined ? mysql.createPool(config) : new postgres.Pool(config))
        }
        const library = Object.create(postgres ?? mysql, { Pool: { value: Pool }, createPool: { value: Pool } })
        const untried = untriedPool && { createPool: async () => adopt(untriedPool()) }
        const changes = { options, [postgres === undefined ? 'mysql' : 'postgres']: library, ...untried }
        return swappingUntilSettled(driver, changes, () => native.connect.call(driver))
      },
      () => native.disconnect.call(driver),
    )
  driver.afterConnect = () =>
    lifecycle.afterConnect((borrow) => {
      // Installing extensions is a write, and one that bypasses query runners.
      const changes = borrow && {
        obtainMasterConnection: inPlaceOfObtain(borrow),
        options: { ...driver.options, installExtensions: false },
      }
      return swappingUntilSettled(driver, changes ?? {}, () => native.afterConnect.call(driver))
    })
}

/** Without RETURNING, TypeORM reloads an inserted row by its id, and throws when a skipped insert gave it none. */
export function neverReloadInserts(driver: Driver): void {
  const supported = driver.isReturningSqlSupported.bind(driver)
  driver.isReturningSqlSupported = (kind: string) => kind === 'insert' || supported(kind)
}

/** Schema work looks tables up, and on MySQL drops them, by the driver's name for its database. */
export function overrideDatabaseName(driver: Driver, override: () => string | undefined): void {
  let main = driver.database
  Object.defineProperty(driver, 'database', {
    enumerable: true,
    get: () => override() ?? main,
    set(name) {
      main = name
    },
  })
}

async function swappingUntilSettled(target: any, changes: object, work: () => Promise<void>): Promise<void> {
  const before = Object.keys(changes).map((key) => [key, Object.hasOwn(target, key), target[key]] as const)
  Object.assign(target, changes)
  try {
    await work()
  } finally {
    for (const [key, wasOwn, value] of before) {
      if (wasOwn) target[key] = value
      else delete target[key]
    }
  }
}
