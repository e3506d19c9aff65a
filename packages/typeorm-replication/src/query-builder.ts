import { type Statement, statementOf } from '@readsplit/core'
import { invalidOption } from '@readsplit/core/checks'
import { type Role, withPrimary } from 'readsplit'
import {
  type FindManyOptions,
  type ObjectLiteral,
  type QueryBuilder,
  type QueryRunner,
  SelectQueryBuilder,
} from 'typeorm'
import { oncePerClass } from './patching.ts'
import { runnersOf } from './runners/factory.ts'
import type { PlannedRunner } from './runners/plan.ts'

declare module 'typeorm' {
  // biome-ignore lint/suspicious/noExplicitAny: merged declarations must repeat TypeORM's own type parameters.
  interface FindOneOptions<Entity = any> {
    /** On a routed data source: reads on the primary. This does not pin the request. */
    forcePrimary?: boolean
  }

  interface SelectQueryBuilder<Entity extends ObjectLiteral> {
    /** On a routed data source: runs all of this query's statements on the primary. This does not pin the request. */
    forcePrimary(force?: boolean): this
  }
}

type Builder = QueryBuilder<ObjectLiteral>
type Method = (this: Builder, ...args: unknown[]) => unknown

/** `forcePrimary` is kept under a symbol, since TypeORM's own insert, update and delete builders have to carry it too. */
const PREFER = Symbol('prefer')
const IS_ROUTING = Symbol('routes')
type Preferring = { [PREFER]?: Role | undefined }

type SelectClass = typeof SelectQueryBuilder

/** A select builder that routes its statements, and carries `forcePrimary` into whatever is made from it. */
const routingClass = oncePerClass((Base: SelectClass): SelectClass => {
  class RoutingQueryBuilder<Entity extends ObjectLiteral> extends Base<Entity> {
    [PREFER]: Role | undefined = undefined

    override forcePrimary(force = true): this {
      if (typeof force !== 'boolean') throw invalidOption('forcePrimary', 'true or false')
      this[PREFER] = force ? 'primary' : undefined
      // A sub-query runs wherever the statement around it does.
      if (force && isRouting(this.parentQueryBuilder)) this.parentQueryBuilder.forcePrimary()
      return this
    }

    override setFindOptions(options: FindManyOptions<Entity>): this {
      if (options?.forcePrimary !== undefined) this.forcePrimary(options.forcePrimary)
      return super.setFindOptions(options)
    }

    override addCommonTableExpression(...args: Parameters<Builder['addCommonTableExpression']>): this {
      if ((args[0] as Preferring)[PREFER] !== undefined) this.forcePrimary()
      return super.addCommonTableExpression(...args)
    }

    override clone(): this {
      const copy = super.clone()
      copy[PREFER] = this[PREFER]
      return copy
    }

    protected override obtainQueryRunner(): QueryRunner {
      const given = this.queryRunner as (QueryRunner & Partial<PlannedRunner>) | undefined
      // With an optimistic lock, a replica's older version would pass the check, and a save would overwrite a newer edit.
      const prefer = this.expressionMap.lockMode === 'optimistic' ? 'primary' : this[PREFER]
      if (!given) return runnersOf(this.connection).create('slave', { kind: 'routed', prefer, about: targetOf(this) })
      // A subscriber's query shares a runner that may not have chosen a server yet, and a read-only transaction can
      // still move at its first read.
      const kind = given.plan?.kind
      if (prefer !== undefined && (kind === 'routed' || kind === 'read-only')) given.prefer = prefer
      return given
    }
  }
  const conversions = OTHER_KINDS.map((name) => converting(name, () => Base.prototype))
  Object.defineProperties(RoutingQueryBuilder.prototype, {
    ...Object.fromEntries(conversions),
    [IS_ROUTING]: { value: true },
  })
  return RoutingQueryBuilder
})

function isRouting(builder: unknown): builder is SelectQueryBuilder<ObjectLiteral> {
  return builder instanceof SelectQueryBuilder && IS_ROUTING in builder
}

/** START TRANSACTION, or a hook's SET, does not say which database the builder's entity lives in. */
function targetOf({
  connection,
  expressionMap: { useTransaction, mainAlias, queryType },
}: Builder): Statement | undefined {
  const mayBeBound = queryType !== 'select' && runnersOf(connection).context.router.settings.databases.length > 0
  if (!(useTransaction || mayBeBound) || !mainAlias?.hasMetadata) return undefined
  return statementOf('write', [mainAlias.metadata.tableName.toLowerCase()])
}

/** Makes a select builder one of ours, with whatever its class or the application has added. Anything else is left as it is. */
export function asRoutingBuilder<Made>(made: Made): Made {
  if (isRouting(made) || !(made instanceof SelectQueryBuilder)) return made
  return Object.setPrototypeOf(made, routingClass(made.constructor as SelectClass).prototype)
}

function method(value: Method): PropertyDescriptor {
  return { value, writable: true, configurable: true }
}

/** Wraps a method such as `update()`, which returns one of TypeORM's own builders, so that the result stays routed. */
function converting(name: string, nativeOf: (builder: Builder) => object): [string, PropertyDescriptor] {
  const convert: Method = function (...args) {
    const made = asRoutingBuilder(
      (Reflect.get(nativeOf(this), name) as Method).apply(this, args) as Builder & Preferring,
    )
    if (made === this) return made
    made[PREFER] = (this as Preferring)[PREFER]
    if (IS_ROUTING in made) return made
    return Object.defineProperties(made, 'loadMany' in made ? ON_RELATION_BUILDERS : ON_OTHER_BUILDERS)
  }
  return [name, method(convert)]
}

const OTHER_KINDS = ['insert', 'update', 'delete', 'softDelete', 'restore', 'relation']

const ON_OTHER_BUILDERS: PropertyDescriptorMap = {
  ...Object.fromEntries([...OTHER_KINDS, 'select', 'clone'].map((name) => converting(name, Object.getPrototypeOf))),
  obtainQueryRunner: method(function () {
    const about = this.queryRunner ? undefined : targetOf(this)
    if (about === undefined) return Object.getPrototypeOf(this).obtainQueryRunner.call(this)
    return runnersOf(this.connection).create('master', { kind: 'write', about })
  }),
}

const ON_RELATION_BUILDERS: PropertyDescriptorMap = {
  ...ON_OTHER_BUILDERS,
  loadMany: method(function () {
    const load = (): unknown => Object.getPrototypeOf(this).loadMany.call(this)
    return (this as Preferring)[PREFER] === undefined ? load() : withPrimary(load)
  }),
}

export const RoutingQueryBuilder: SelectClass = routingClass(SelectQueryBuilder)
