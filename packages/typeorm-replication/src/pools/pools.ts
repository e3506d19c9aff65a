import type { Endpoint } from '@readsplit/core'
import { unsupportedOrm } from '@readsplit/core/checks'
import {
  type EventfulPool,
  failedToConnect,
  isRefusedWrite,
  type PoolPlan,
  type ServerPool,
  watchStatements,
  withoutOwnWrapper,
} from '@readsplit/core/connections'
import type { Dialect } from 'readsplit'
import type { DataSource, Driver } from 'typeorm'
import {
  type DriverOptions,
  isOriginal,
  type Lease,
  obtainThrough,
  poolOfDriver,
  whyTypeOrmUnsupported,
} from '../internals.ts'
import type { DriverAdapter, Pool } from './adapter.ts'
import { mysqlAdapter } from './mysql.ts'
import { postgresAdapter } from './postgres.ts'

const USES_OTHER_POOL = 'the wrapper of obtainMasterConnection() waits before it connects, or uses a pool of its own'
const WRITES = 'the wrapper of obtainMasterConnection() writes, which a replica refuses'
const FIX = "Prepare connections with prepareConnection, or by wrapping each query runner's connect()"

const failed = (error: unknown): Promise<never> => Promise.reject(failedToConnect(error))

/** The pools of one data source: the main primary's, which its driver keeps, and one for each other server. */
export class Pools {
  readonly adapter: DriverAdapter
  readonly #driver: Driver
  readonly #unsupported: string | undefined
  /** The router opens the main primary as soon as it is made. */
  #main!: { readonly server: ServerPool; config(): object }

  constructor(dataSource: DataSource, dialect: Dialect) {
    this.#driver = dataSource.driver
    this.#unsupported = whyTypeOrmUnsupported(dataSource, dialect)
    this.adapter = dialect === 'postgres' ? postgresAdapter(dataSource) : mysqlAdapter(dataSource)
  }

  readonly adoptMain = (pool: EventfulPool): EventfulPool => this.#main.server.adopt(pool)
  /** Makes the main primary's pool without trying to connect. */
  readonly createMain = (): EventfulPool => this.adoptMain(this.adapter.createPool(this.#main.config()))

  /** The driver may have made its pool before it was routed, and the application may replace that pool. */
  adoptDriversPool(): void {
    const pool = poolOfDriver(this.#driver)
    if (pool !== undefined) this.adoptMain(pool)
  }

  open(options: () => DriverOptions, plan: PoolPlan, isMain: boolean): Endpoint<Pool> {
    return isMain ? this.#openMain(options, plan) : this.#openOther(options(), plan)
  }

  #openMain(options: () => DriverOptions, plan: PoolPlan): Endpoint<Pool> {
    const config = (): never => this.adapter.configOf(options()) as never
    const server = this.adapter.serverPool(plan, { config, create: this.adapter.createPool as never })
    this.#main = { server, config }
    const obtain = (): Promise<Lease> => {
      this.adoptDriversPool()
      return this.#driver.obtainMasterConnection().catch(failed)
    }
    // TypeORM ends this pool.
    return { ...this.#endpoint(server, obtain), abort() {}, close: async () => {} }
  }

  /** Opens a replica, or the primary of a named database. */
  #openOther(options: DriverOptions, plan: PoolPlan): Endpoint<Pool> {
    const [driver, { adapter }] = [this.#driver, this]
    const config = adapter.configOf(options) as never
    const source = { config: () => config, create: adapter.createPool as never, original: () => poolOfDriver(driver) }
    const server = adapter.serverPool(plan, source)
    let wrapperProblem: string | undefined
    const onError = (error: unknown): void => {
      if (isRefusedWrite(error)) wrapperProblem = WRITES
    }
    const watchWrapper = (connection: unknown): unknown => watchStatements(connection as object, { onError })
    const checked = (lease: Lease): Lease => {
      const connection = adapter.connectionOf(lease)
      const isOurs = server.owns(connection)
      if (!isOurs) wrapperProblem = USES_OTHER_POOL
      else if (plan.role === 'replica') watchStatements(connection, undefined)
      if (isOurs && wrapperProblem !== WRITES) return lease
      adapter.giveBack(lease)
      return failed(new Error(`No connection could be prepared, because ${wrapperProblem}. ${FIX}.`))
    }
    const obtain = (): Promise<Lease> => {
      if (this.#unsupported !== undefined)
        return Promise.reject(unsupportedOrm(`Only the main primary can be used, because ${this.#unsupported}.`))
      const pool = server.native
      if (isOriginal(driver, withoutOwnWrapper(driver.obtainMasterConnection)))
        return new Promise((ok) => adapter.borrow(pool as never, (error, lease) => ok(error ? failed(error) : lease)))
      if (plan.role === 'replica' && !pool.listeners('acquire').includes(watchWrapper)) pool.on('acquire', watchWrapper)
      return obtainThrough(driver, pool).then(checked, failed)
    }
    const unprepared = (): string | undefined => {
      const problem = wrapperProblem ?? server.problem
      return this.#unsupported ?? (problem && `${problem}. ${FIX}`)
    }
    return { ...this.#endpoint(server, obtain), unprepared }
  }

  #endpoint(server: ServerPool, obtain: () => Promise<Lease>): Endpoint<Pool> {
    const { rows, giveBack } = this.adapter
    return {
      ...server.endpoint({ obtain, databaseName: server.parts()?.database }),
      query: (sql) => obtain().then((lease) => rows(lease, sql).finally(() => giveBack(lease))),
    }
  }
}
