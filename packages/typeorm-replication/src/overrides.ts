import { DataSource, type EntityManager, type QueryRunner, type ReplicationMode } from 'typeorm'
import { RoutingEntityManager, routeManager } from './entity-manager.ts'
import type { Untyped } from './internals.ts'
import { RoutingQueryBuilder } from './query-builder.ts'
import { readOnlyTransaction } from './read-only-transaction.ts'
import { runnersOf } from './runners/factory.ts'
import { ROUTED } from './runners/plan.ts'
import { asSchemaWork, synchronizeEach } from './schema.ts'

const SCHEMA_WORK = ['dropDatabase', 'runMigrations', 'undoLastMigration', 'showMigrations'] as const

/** The methods of a routed data source, where every query starts. `below` has the ones that they hide. */
export function dataSourceOverrides(below: DataSource): object {
  const schemaWork = (name: (typeof SCHEMA_WORK)[number]): unknown =>
    function (this: DataSource, ...args: unknown[]) {
      return asSchemaWork(() => Reflect.apply(below[name], this, args))
    }
  return {
    readOnlyTransaction,

    async query(this: DataSource, query: string, parameters?: Untyped, queryRunner?: QueryRunner): Promise<Untyped> {
      if (queryRunner) return below.query.call(this, query, parameters, queryRunner)
      const runner = runnersOf(this).create('master', ROUTED)
      try {
        return await runner.query(query, parameters)
      } finally {
        await runner.release()
      }
    },

    createQueryBuilder(this: DataSource, first?: Untyped, alias?: string, queryRunner?: QueryRunner): Untyped {
      if (!alias) return new RoutingQueryBuilder(this, first)
      // TypeORM shortens an alias that is too long for the server, in a way that it does not export.
      const isLong = alias.length > (this.driver.maxAliasLength ?? alias.length)
      const name = isLong ? Reflect.apply(below.createQueryBuilder, this, [first, alias]).alias : alias
      return new RoutingQueryBuilder(this, queryRunner).select(name).from(this.getMetadata(first).target, name)
    },

    createQueryRunner(this: DataSource, mode: ReplicationMode = 'master'): QueryRunner {
      const runner = below.createQueryRunner.call(this, mode)
      const runners = runnersOf(this)
      return runners.context.connected ? runners.adopt(runner, mode) : runner
    },

    createEntityManager(this: DataSource, queryRunner?: QueryRunner): EntityManager {
      if (below.createEntityManager === DataSource.prototype.createEntityManager)
        return new RoutingEntityManager(this, queryRunner)
      return routeManager(below.createEntityManager.call(this, queryRunner))
    },

    defaultReplicationModeForReads(this: DataSource): ReplicationMode {
      const runners = runnersOf(this)
      if (runners.context.router.settings.defaultRoute === 'primary') return 'master'
      runners.expectNativeBuilder()
      return 'slave'
    },

    synchronize(this: DataSource, dropBeforeSync?: boolean): Promise<void> {
      return synchronizeEach(this, runnersOf(this).context.router, () => below.synchronize.call(this, dropBeforeSync))
    },

    ...Object.fromEntries(SCHEMA_WORK.map((name) => [name, schemaWork(name)])),
  }
}
