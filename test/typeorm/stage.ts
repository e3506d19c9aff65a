import { routerOf } from 'readsplit'
import { DataSource, type EntityManager } from 'typeorm'
import { entities, Server } from '../support/entities'
import type { Stage } from '../support/matrix'
import { PATIENT } from '../support/patience'
import type { AppOptions } from '../support/queries'
import { registerDataSource } from '../support/register'
import { PORT_SQL } from '../support/schema'
import { dataSourceFor } from '../support/typeorm'

/** TypeORM 0.3 prefers the older `mysql` package wherever it can find it. */
export const MYSQL2 = { connectorPackage: 'mysql2' }

/** What the TypeORM tests share. Data sources are destroyed after the test. */
export function typeormOn(stage: Stage) {
  const start = async <Source extends DataSource>(db: Source) => {
    registerDataSource(db)
    stage.defer(() => db.isInitialized && db.destroy())
    return db.initialize()
  }
  const portSql = PORT_SQL[stage.dialect]
  return {
    start,
    portSql,
    open: (options: AppOptions = {}, extra: object = {}) =>
      start(dataSourceFor(stage.cluster, { ...PATIENT, ...options }, extra)),
    plain: (extra: object = {}) =>
      new DataSource({ type: stage.kind, url: stage.cluster.primary.url, entities, ...MYSQL2, ...extra } as any),
    rawPort: async (on: { query(sql: string): Promise<any> }) => Number((await on.query(portSql))[0].port),
    modelPort: async (manager: EntityManager) => (await manager.findOneByOrFail(Server, { id: 1 })).port,
  }
}

/** The roles of the servers that were sent a statement during `work`. */
export async function rolesDuring(db: DataSource, work: () => Promise<unknown>) {
  const roles = new Set<string>()
  const note = ({ role }: { role: string }) => void roles.add(role)
  routerOf(db).on('route', note)
  await work()
  routerOf(db).off('route', note)
  return [...roles].sort()
}
