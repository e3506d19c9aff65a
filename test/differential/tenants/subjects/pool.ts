import mysql from 'mysql2'
import pg from 'pg'
import { routerOf } from 'readsplit'
import { createPool } from 'readsplit/mysql2'
import { ReplicatedPool } from 'readsplit/pg'
import type { Lent, Sender } from '../../subjects/driver'
import { mysql2DriverOver } from '../../subjects/mysql2'
import { pgDriverOver } from '../../subjects/pg'
import { LONG_READ, READS } from '../statements'
import type { Session, Subject } from '../subject'
import { hookPool, PG_OPTIONS, POOL_HOOKS, pgOptionsFor } from './pool-hooks'
import { drop, startOn, UNFINISHED } from './unfinished'

const open: Subject['open'] = async ({ dialect, primary }, { poolSize, hook }, readReplicas) => {
  const postgres = dialect === 'postgres'

  function openPg() {
    const config = { connectionString: primary.url, max: poolSize, idleTimeoutMillis: 0, ...pgOptionsFor(hook) }
    const pool = readReplicas ? new ReplicatedPool({ ...config, readReplicas }) : new pg.Pool(config)
    return pgDriverOver(pool.on('error', () => {}).on('connect', (client) => client.on('error', () => {})))
  }

  function openMysql2() {
    const config = { uri: primary.url, connectionLimit: poolSize, multipleStatements: true }
    return mysql2DriverOver(readReplicas ? createPool({ ...config, readReplicas }) : mysql.createPool(config))
  }

  const driver = postgres ? openPg() : openMysql2()
  hookPool(dialect, driver.pool, hook)

  async function onClient<T>(work: (client: Lent) => Promise<T>) {
    const client = await driver.checkOut()
    return work(client).finally(() => client.release(false))
  }

  // pg goes on using a named statement after DISCARD ALL has dropped it, so its values go without a name.
  const bound = (to: Sender, sql: string, values: unknown[]) => to[postgres ? 'query' : 'prepared'](sql, values)

  function sessionOn(client?: Lent): Session {
    const to = client ?? driver
    const held = <T>(work: (client: Lent) => Promise<T>) => (client ? work(client) : onClient(work))
    const view = READS[dialect].view!
    return {
      send: ({ sql, values }) => (values.length > 0 ? bound(to, sql, values) : to.query(sql)),
      async read(how) {
        if (how === 'stream') return to.stream(view, (rows) => rows.toArray())
        if (how === 'bound') return (await bound(to, `${view} WHERE name <> ${postgres ? '$1' : '?'}`, [''])).rows
        return (await to.query(READS[dialect][how]!)).rows
      },
      transaction: (form, work) =>
        held(async (client) => {
          await client.query(form === 'read-only' ? 'START TRANSACTION READ ONLY' : 'BEGIN')
          try {
            await work(sessionOn(client))
            await client.query('COMMIT')
          } catch (error) {
            await client.query('ROLLBACK')
            throw error
          }
        }),
      dropStream: () => to.stream(LONG_READ[dialect], drop),
    }
  }

  return {
    ...sessionOn(),
    router: readReplicas && routerOf(driver.pool as any),
    async hold() {
      const client = await driver.checkOut()
      return {
        ...sessionOn(client),
        start: (what) => startOn(dialect, client.connection, what),
        release: () => client.release(false),
        destroy: () => client.release(true),
      }
    },
    async renew() {
      const all = await Promise.all(Array.from({ length: poolSize }, () => driver.checkOut()))
      for (const client of all) client.release(true)
    },
    reset: () => onClient((client) => (postgres ? client.query('DISCARD ALL') : client.connection.promise().reset())),
    isAtRest: driver.isAtRest,
    close: () => driver.end(),
  }
}

export const pool: Subject = {
  hooks: (dialect) => [...(dialect === 'postgres' ? PG_OPTIONS : []), ...POOL_HOOKS, 'wrap-pool-query'],
  mayKeepOnPrimary: () => false,
  refusesLastingSettings: false,
  reads: ['bound', 'stream'],
  unfinished: (dialect) => UNFINISHED[dialect],
  open,
}
