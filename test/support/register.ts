import { ReadsplitError, routerOf } from 'readsplit'
import { type OpenClient, register } from './open-clients'

function routerIfAny(client: object) {
  try {
    return routerOf(client)
  } catch (error) {
    if (error instanceof ReadsplitError && error.code === 'READSPLIT_NOT_ROUTED') return undefined
    throw error
  }
}

/** Gives the function that disconnects it. Prisma does not say whether it is connected, and a read would connect it. */
export function registerPrisma(client: any, dialect: OpenClient['dialect']): () => Promise<void> {
  let isClosed = false
  register(client, {
    name: 'the Prisma client',
    router: () => routerIfAny(client),
    dialect,
    query: (sql) => client.$queryRawUnsafe(sql),
    isClosed: () => isClosed,
  })
  return () => {
    isClosed = true
    return client.$disconnect()
  }
}

export function registerDataSource(db: any) {
  register(db, {
    name: 'the data source',
    router: () => routerIfAny(db),
    dialect: db.options.type === 'postgres' ? 'postgres' : 'mysql',
    query: (sql) => db.query(sql),
    isClosed: () => !db.isInitialized,
  })
}

export function registerPgPool(pool: any) {
  register(pool, {
    name: 'the pg pool',
    router: () => routerIfAny(pool),
    dialect: 'postgres',
    query: async (sql) => (await pool.query(sql)).rows,
    isClosed: () => pool.ending,
    poolCounts: () => ({ leased: pool.totalCount - pool.idleCount, waiting: pool.waitingCount }),
  })
}

/** Takes the pool that takes callbacks. mysql2 has no public counters, so this reads the driver's own fields. */
export function registerMysql2Pool(pool: any) {
  register(pool, {
    name: 'the mysql2 pool',
    router: () => routerIfAny(pool),
    dialect: 'mysql',
    query: async (sql) => (await pool.promise().query(sql))[0],
    isClosed: () => pool._closed,
    poolCounts: () => ({
      leased: pool._allConnections.length - pool._freeConnections.length,
      waiting: pool._connectionQueue.length,
    }),
  })
}
