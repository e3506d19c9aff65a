import { PrismaMariaDb } from '@prisma/adapter-mariadb'
import { PrismaPg } from '@prisma/adapter-pg'
import pg from 'pg'
import { routerOf } from 'readsplit'
import { readReplicas } from 'readsplit/prisma'
import type { Cluster } from '../../../cluster'
import { PrismaClient as MysqlClient } from '../../../prisma/generated/mysql/client'
import { PrismaClient as PostgresClient } from '../../../prisma/generated/postgres/client'
import type { Dialect } from '../../schema'
import type { Hook, Program } from '../program'
import { READS } from '../statements'
import type { Session, Subject } from '../subject'
import { sqlOf, wrap } from '../wrap'
import { hookPool, PG_OPTIONS, POOL_HOOKS, pgOptionsFor } from './pool-hooks'

/** Only listeners and wrapped methods need a pool of the application's own. */
function pgAdapter({ primary }: Cluster, { poolSize, hook }: Program) {
  const config = { connectionString: primary.url, max: poolSize, idleTimeoutMillis: 0, ...pgOptionsFor(hook) }
  if (!hook || !/listener|pool/.test(hook.name)) return { adapter: new PrismaPg(config) }
  const pool = new pg.Pool(config)
  hookPool('postgres', pool, hook)
  return { adapter: new PrismaPg(pool), pool }
}

function mariadbAdapter({ primary }: Cluster, { poolSize, hook }: Program) {
  const { hostname: host, username: user, password, pathname } = new URL(primary.url)
  const address = { host, port: primary.port, user, password, database: pathname.slice(1) }
  const initSql = hook?.name === 'initSql' && { initSql: sqlOf('mysql', hook) }
  return { adapter: new PrismaMariaDb({ ...address, connectionLimit: poolSize, ...initSql }), pool: undefined }
}

/** The adapter's `connect` gives the object that runs queries, and this sets the tenant before each of them. */
function hookAdapter(dialect: Dialect, adapter: object, hook: Hook) {
  const { prototype } = dialect === 'postgres' ? PrismaPg : PrismaMariaDb
  wrap(hook.place, adapter, prototype, 'connect', (connect) => {
    return async function () {
      const connected = await connect.call(this)
      const queryRaw = connected.queryRaw.bind(connected)
      connected.queryRaw = async (query: unknown) => {
        await connected.executeRaw({ sql: sqlOf(dialect, hook), args: [], argTypes: [] }).catch(() => {})
        return queryRaw(query)
      }
      return connected
    }
  })
}

const open: Subject['open'] = async (cluster, program, routing) => {
  const { dialect } = cluster
  const postgres = dialect === 'postgres'
  const { adapter, pool } = (postgres ? pgAdapter : mariadbAdapter)(cluster, program)
  if (program.hook?.name === 'wrap-adapter-query') hookAdapter(dialect, adapter, program.hook)
  const Client: any = postgres ? PostgresClient : MysqlClient
  const base = new Client({ adapter, transactionOptions: { maxWait: 20_000, timeout: 30_000 }, errorFormat: 'minimal' })
  const client = routing ? base.$extends(readReplicas(routing)) : base
  await client.$connect()

  const sessionOn = (db: any): Session => ({
    send: async ({ sql, values }) =>
      db[sql.startsWith('SELECT') ? '$queryRawUnsafe' : '$executeRawUnsafe'](sql, ...values),
    read: async (how) => (how === 'model' ? db.setting.findMany() : db.$queryRawUnsafe(READS[dialect][how])),
    transaction: (form, work) =>
      db[form === 'read-only' && routing ? '$readOnlyTransaction' : '$transaction']((tx: any) => work(sessionOn(tx))),
  })

  async function renew() {
    await client.$disconnect()
    const all = await Promise.all(Array.from({ length: pool?.totalCount ?? 0 }, () => pool!.connect()))
    for (const each of all) each.release(true)
    await client.$connect()
  }

  return {
    ...sessionOn(client),
    router: routing && routerOf(client),
    renew,
    // MariaDB has no statement that resets a connection.
    reset: async () => (postgres ? client.$executeRawUnsafe('DISCARD ALL') : renew()),
    close: () => client.$disconnect().finally(() => pool?.end()),
  }
}

export const prisma: Subject = {
  hooks: (dialect) => [
    ...(dialect === 'postgres' ? [...PG_OPTIONS, ...POOL_HOOKS, 'wrap-pool-query'] : ['initSql']),
    'wrap-adapter-query',
  ],
  mayKeepOnPrimary: (hook) => hook.startsWith('wrap'),
  refusesLastingSettings: true,
  reads: ['model'],
  open,
}
