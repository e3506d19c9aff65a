import mysql from 'mysql2'
import pg from 'pg'
import { type RouterOptions, withRequest } from 'readsplit'
import { createPool } from 'readsplit/mysql2'
import { ReplicatedPool } from 'readsplit/pg'
import { beforeEach, describe } from 'vitest'
import type { Row } from '../cluster'
import type { Stage } from '../support/matrix'
import { beforeCheck } from '../support/open-clients'
import { PATIENT } from '../support/patience'
import { registerMysql2Pool, registerPgPool } from '../support/register'
import { PORT_SQL } from '../support/schema'
import { captureWarnings } from '../support/warnings'

/** The same calls on either driver's pool, or on a client that is checked out of it. */
export interface Sender {
  rows(sql: string, values?: unknown[]): Promise<Row[]>
  /** The first column of the first row. */
  value(sql: string, values?: unknown[]): Promise<any>
  /** The role of the server that answers a plain read. */
  role(): Promise<'primary' | 'replica'>
}

export interface Lent extends Sender {
  /** The driver's client or connection. */
  raw: any
  release(): void
  destroy(): void
}

export interface Lender extends Sender {
  /** The pool itself; for mysql2, the one that takes callbacks. */
  raw: any
  connect(): Promise<Lent>
  /** Checks a client out for `work`, in a request of its own. */
  lend<T>(work: (client: Lent) => Promise<T>): Promise<T>
  end(): Promise<void>
}

export interface PoolStage extends Stage {
  routed: boolean
  /** Where a plain read goes when nothing keeps it on the primary. */
  reader: 'primary' | 'replica'
  /** A pool that is ended after the test. `size` is its limit under either driver's name. */
  open(options?: Record<string, any>, routing?: RouterOptions<any>): Lender
}

export function poolStage(stage: Stage, routed: boolean): PoolStage {
  const isPostgres = stage.kind === 'postgres'

  const create = ({ size = 4, ...options }: Record<string, any>, routing: RouterOptions<any>): any => {
    const { primary, replicas } = stage.cluster
    const readReplicas = { ...PATIENT, replicas: replicas.map(({ url }) => url), ...routing }
    if (isPostgres) {
      const config = { connectionString: primary.url, max: size, ...options }
      return routed ? new ReplicatedPool({ ...config, readReplicas }) : new pg.Pool(config)
    }
    const config = { uri: primary.url, connectionLimit: size, ...options }
    return routed ? createPool({ ...config, readReplicas }) : mysql.createPool(config)
  }

  const senderOn = (target: any): Sender => {
    const rows: Sender['rows'] = async (sql, values) =>
      isPostgres ? (await target.query(sql, values)).rows : (await target.query(sql, values))[0]
    const value: Sender['value'] = async (sql, values) => Object.values((await rows(sql, values))[0]!)[0]
    return { rows, value, role: () => stage.roleOf(value(PORT_SQL[stage.dialect])) }
  }

  const open = (options = {}, routing = {}): Lender => {
    const raw = create(options, routing)
    const pool = isPostgres ? raw : raw.promise()
    const out = new Set<Lent>()
    const connect = async (): Promise<Lent> => {
      const client = await (isPostgres ? pool.connect() : pool.getConnection())
      const lent: Lent = {
        ...senderOn(client),
        raw: isPostgres ? client : client.connection,
        release: () => void (out.delete(lent) && client.release()),
        destroy: () => void (out.delete(lent) && (isPostgres ? client.release(true) : client.destroy())),
      }
      out.add(lent)
      return lent
    }
    const lend: Lender['lend'] = (work) =>
      withRequest(async () => {
        const client = await connect()
        return work(client).finally(client.release)
      })
    const giveBack = () => {
      for (const client of out) client.destroy()
    }
    if (isPostgres) registerPgPool(raw)
    else registerMysql2Pool(raw)
    beforeCheck(giveBack)
    stage.defer(async () => {
      giveBack()
      if (!raw.ending) await pool.end()
    })
    return { ...senderOn(pool), raw, connect, lend, end: () => pool.end() }
  }

  return Object.assign(Object.create(stage), { routed, reader: routed ? 'replica' : 'primary', open })
}

/** The same tests on the driver's own pool, as the control, and on the routing pool. */
export function onBothPools(stage: Stage, define: (stage: PoolStage) => void) {
  describe.each(['plain', 'routing'])('%s pool', (name) => {
    beforeEach(() => void captureWarnings(''))
    define(poolStage(stage, name === 'routing'))
  })
}

/** What a callback is called with. */
export function calledWith(start: (callback: (...given: any[]) => void) => unknown) {
  return new Promise<any[]>((resolve) => void start((...given) => resolve(given)))
}

export async function collect<T = any>(stream: AsyncIterable<T>) {
  const items: T[] = []
  for await (const item of stream) items.push(item)
  return items
}
