import { PrismaMariaDb } from '@prisma/adapter-mariadb'
import { PrismaPg } from '@prisma/adapter-pg'
import { routerOf } from 'readsplit'
import { readReplicas } from 'readsplit/prisma'
import { PrismaClient as MysqlClient } from '../prisma/generated/mysql/client'
import { PrismaClient } from '../prisma/generated/postgres/client'
import type { App, AppOptions, Queries, Servers } from './queries'
import { registerPrisma } from './register'
import { PORT_SQL } from './schema'

const isPostgres = (url: string) => /^(postgres|socket)/.test(url)

export function adapterFor(url: string, poolSize = 5) {
  if (isPostgres(url)) return new PrismaPg({ connectionString: url, max: poolSize })
  const withPool = new URL(url)
  withPool.searchParams.set('connectionLimit', String(poolSize))
  return new PrismaMariaDb(withPool.href)
}

/** A client with no extension. Both generated clients have the same models, so they share one type. */
export function plainPrisma(url: string, { poolSize, ...options }: Record<string, any> = {}): PrismaClient {
  const Client: any = isPostgres(url) ? PrismaClient : MysqlClient
  return new Client({
    adapter: adapterFor(url, poolSize),
    transactionOptions: { maxWait: 20_000, timeout: 30_000 },
    ...options,
  })
}

function queriesOn(db: any, portSql: string): Queries {
  return {
    port: async (options) => (await db.server.findFirstOrThrow(options)).port,
    rawPort: async () => Number((await db.$queryRawUnsafe(portSql))[0].port),
    createUser: async (email) => db.user.create({ data: { email } }),
    hasUser: async (email) => (await db.user.findUnique({ where: { email } })) !== null,
    countUsers: async () => db.user.count(),
    renameUser: async (email, name) => db.user.updateMany({ where: { email }, data: { name } }),
    query: async (sql, ...parameters) => db.$queryRawUnsafe(sql, ...parameters),
  }
}

const LEVELS = { 'REPEATABLE READ': 'RepeatableRead', SERIALIZABLE: 'Serializable' } as const

export async function prismaApp(servers: Servers, { poolSize, ...options }: AppOptions = {}): Promise<App> {
  const replicas = servers.replicas.map(({ url }) => url)
  // Bun has no inspector, through which the MariaDB adapter's settings are read.
  const onBun = process.versions.bun &&
    servers.kind !== 'postgres' && { adapter: (url: string) => adapterFor(url, poolSize) }
  const client = plainPrisma(servers.primary.url, { poolSize }).$extends(
    readReplicas({ replicas, ...onBun, ...options }),
  )
  const dialect = servers.kind === 'postgres' ? 'postgres' : 'mysql'
  const portSql = PORT_SQL[dialect]
  await client.$connect()
  return {
    ...queriesOn(client, portSql),
    orm: 'prisma',
    client,
    router: routerOf(client),
    transaction: (work) => client.$transaction((tx) => work(queriesOn(tx, portSql))),
    readOnlyTransaction: (work, isolation) =>
      client.$readOnlyTransaction(
        (tx) => work(queriesOn(tx, portSql)),
        isolation && { isolationLevel: LEVELS[isolation] },
      ),
    close: registerPrisma(client, dialect),
  }
}
