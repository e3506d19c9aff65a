import type { Endpoint } from '@readsplit/core'
import { type EventfulPool, failedToConnect, type PoolPlan, type ServerPool } from '@readsplit/core/connections'
import type { Dialect } from 'readsplit'
import type { DataSource } from 'typeorm'
import {
  type Driver,
  type DriverOptions,
  driverOf,
  obtainFromPrimary,
  obtainThrough,
  poolOfDriver,
  whyDriverUnsupported,
} from '../internals.ts'
import { mysqlKind } from './mysql.ts'
import type { DriverKind, Pool } from './pool.ts'
import { postgresKind } from './postgres.ts'

const ESCAPES = 'the wrapper of obtainMasterConnection() waits before it connects, or uses a pool of its own'
const FIX = "Prepare connections with prepareConnection, or by wrapping each query runner's connect()"

const failed = (error: unknown): Promise<never> => Promise.reject(failedToConnect(error))

/** The pools of one data source: the one that its driver keeps, and one for each other server. */
export class Pools {
  readonly kind: DriverKind<unknown>
  readonly #driver: Driver
  readonly #unsupported: string | undefined
  #main!: { readonly server: ServerPool; create(): EventfulPool }

  constructor(dataSource: DataSource, dialect: Dialect) {
    this.#driver = driverOf(dataSource)
    this.#unsupported = whyDriverUnsupported(this.#driver, dialect)
    this.kind = dialect === 'postgres' ? postgresKind(dataSource) : mysqlKind(dataSource)
  }

  readonly adoptMain = (pool: EventfulPool): EventfulPool => this.#main.server.adopt(pool)
  readonly untriedMain = (): EventfulPool => this.#main.create()

  /** The driver may have made its pool before it was routed, and the application may replace it. */
  adoptCurrent(): void {
    const pool = poolOfDriver(this.#driver)
    if (pool !== undefined) this.adoptMain(pool)
  }

  open(options: () => DriverOptions, plan: PoolPlan, isMain: boolean): Endpoint<Pool> {
    const [driver, { kind }] = [this.#driver, this]
    // setOptions() does not change the other servers.
    const fixed = isMain ? undefined : kind.configOf(options())
    const config = (): never => (fixed ?? kind.configOf(options())) as never
    const original = isMain ? undefined : () => poolOfDriver(driver)
    const server = kind.serverPool(plan, { config, create: kind.create as never, original })
    let escapes = false
    const checked = (lease: unknown): unknown => {
      if (server.owns(kind.connectionOf(lease))) return lease
      // That connection is to the main primary.
      kind.giveBack(lease)
      escapes = true
      return failed(new Error(`No connection could be prepared, because ${ESCAPES}. ${FIX}.`))
    }
    const obtain = (): Promise<unknown> => {
      if (!isMain) return obtainThrough(driver, server.native).then(checked, failed)
      this.adoptCurrent()
      return obtainFromPrimary(driver).catch(failed)
    }
    const endpoint: Endpoint<Pool> = {
      ...server.endpoint({ ...kind, obtain, databaseName: server.parts()?.database }),
      query: (sql) => obtain().then((lease) => kind.rows(lease, sql).finally(() => kind.giveBack(lease))),
    }
    if (isMain) {
      this.#main = { server, create: () => kind.create(config()) }
      return { ...endpoint, abort() {}, close: async () => {} }
    }
    const unprepared = (): string | undefined => {
      const problem = escapes ? ESCAPES : server.problem
      return this.#unsupported ?? (problem && `${problem}. ${FIX}`)
    }
    return { ...endpoint, unprepared }
  }
}
