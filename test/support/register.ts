import { ReadsplitError, routerOf } from 'readsplit'
import { register } from './open-clients'

function routerIfAny(client: object) {
  try {
    return routerOf(client)
  } catch (error) {
    if (error instanceof ReadsplitError && error.code === 'READSPLIT_NOT_ROUTED') return undefined
    throw error
  }
}

/** Gives the function that disconnects it. Prisma does not say whether it is connected, and a read would connect it. */
export function registerPrisma(client: any): () => Promise<void> {
  let isClosed = false
  register(client, {
    name: 'the Prisma client',
    router: () => routerIfAny(client),
    read: () => client.$queryRawUnsafe('SELECT 1'),
    isClosed: () => isClosed,
  })
  return () => {
    isClosed = true
    return client.$disconnect()
  }
}

export function registerDataSource(db: { isInitialized: boolean; query(sql: string): Promise<unknown> }) {
  register(db, {
    name: 'the data source',
    router: () => routerIfAny(db),
    read: () => db.query('SELECT 1'),
    isClosed: () => !db.isInitialized,
  })
}

export function registerPgPool(pool: any, giveBack?: () => void) {
  register(pool, {
    name: 'the pg pool',
    router: () => routerIfAny(pool),
    read: () => pool.query('SELECT 1'),
    isClosed: () => pool.ending,
    poolCounts: () => ({ leased: pool.totalCount - pool.idleCount, waiting: pool.waitingCount }),
    giveBack,
  })
}

/** Takes the pool that takes callbacks. mysql2 has no public counters, so this reads the driver's own fields. */
export function registerMysql2Pool(pool: any, giveBack?: () => void) {
  register(pool, {
    name: 'the mysql2 pool',
    router: () => routerIfAny(pool),
    read: () => pool.promise().query('SELECT 1'),
    isClosed: () => pool._closed,
    poolCounts: () => ({
      leased: pool._allConnections.length - pool._freeConnections.length,
      waiting: pool._connectionQueue.length,
    }),
    giveBack,
  })
}
