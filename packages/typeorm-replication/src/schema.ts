import type { Router } from '@readsplit/core'
import { currentScope, DEFAULT_DATABASE, withScope } from '@readsplit/core/scope'
import type { DataSource } from 'typeorm'
import type { Pool } from './pools/adapter.ts'

/** Schema work runs wholly on one primary: the scope's, whatever tables it names and whichever manager it uses. */
export function asSchemaWork<T>(work: () => Promise<T>, database = currentScope().database): Promise<T> {
  return withScope({ route: 'primary', modelBindings: false, database }, work)
}

/** Synchronizes each bound entity in its own database, and the others in the scope's. */
export async function synchronizeEach(
  dataSource: DataSource,
  router: Router<Pool>,
  synchronize: () => Promise<void>,
): Promise<void> {
  const { models } = router
  const scoped = currentScope().database ?? DEFAULT_DATABASE
  const entities = dataSource.entityMetadatas.filter((metadata) => metadata.synchronize)
  const homes = new Map(entities.map((metadata) => [metadata, models.homeOf(metadata.tableName) ?? scoped]))
  // Under withDatabase, the caller has asked for that database alone.
  const databases = new Set(currentScope().database === undefined ? [scoped, ...homes.values()] : [scoped])
  try {
    for (const database of databases) {
      for (const [metadata, home] of homes) metadata.synchronize = home === database
      await asSchemaWork(synchronize, database)
    }
  } finally {
    for (const metadata of entities) metadata.synchronize = true
  }
}
