import type { Model, Router } from '@readsplit/core'
import { hasClassDecorator } from '@readsplit/core/scope'
import type { DataSource, EntityMetadata, EntityTarget, ObjectLiteral } from 'typeorm'
import type { Pool } from './pools/adapter.ts'

function modelOf(metadata: EntityMetadata): Model {
  const junctions = [
    ...metadata.ownerManyToManyRelations.map((relation) => relation.junctionEntityMetadata),
    metadata.closureJunctionTable,
  ]
  const tables = [metadata, ...junctions].flatMap((each) => each?.tableName ?? [])
  return { name: metadata.name, tables, inherits: metadata.tableType === 'entity-child' }
}

/** Tells the router of the data source's entities, once their metadata has been built. */
export function declareModels(dataSource: DataSource, router: Router<Pool>): void {
  const entities = dataSource.entityMetadatas.filter((metadata) => !metadata.isJunction && !metadata.isClosureJunction)
  const models = new Map(entities.map((metadata) => [metadata, modelOf(metadata)]))
  router.models.resolve([...models.values()], (given) => {
    const target = given as EntityTarget<ObjectLiteral>
    return dataSource.hasMetadata(target) ? models.get(dataSource.getMetadata(target)) : undefined
  })

  for (const { name, target } of entities) {
    if (!hasClassDecorator((target as { createQueryBuilder?: unknown }).createQueryBuilder)) continue
    router.warn(
      'READSPLIT_DOUBTFUL_OPTION',
      name,
      `The decorator on the entity ${name} does not reach its query builders and repositories, which run after the ` +
        'method that made them has returned. Use the models or primaryOnly option.',
    )
  }
}
