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
import type { RoutingRunner } from './query-runner.ts'
import { runnersOf } from './runner-factory.ts'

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

/** Kept on the builder under a symbol, since builders of the other kinds are TypeORM's own and carry it too. */
const PREFER = Symbol('prefer')
const ROUTES = Symbol('routes')
type Preferring = { [PREFER]?: Role | undefined }

type SelectClass = typeof SelectQueryBuilder

/** A select builder that routes its statements, and carries `forcePrimary` into whatever is made from it. */
function subclass(Base: SelectClass): SelectClass {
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
      const given = this.queryRunner as (QueryRunner & Partial<RoutingRunner>) | undefined
      // An older version would pass the check, and the save that follows would overwrite a newer edit.
      const prefer = this.expressionMap.lockMode === 'optimistic' ? 'primary' : this[PREFER]
      if (!given) return runnersOf(this.connection).create('slave', { kind: 'routed', prefer, about: subjectOf(this) })
      // A subscriber's manager has the runner of the query that triggered it, which may not have chosen a node yet.
      // A read-only transaction can still move at its first read.
      const kind = given.plan?.kind
      if (prefer !== undefined && (kind === 'routed' || kind === 'read-only')) given.prefer = prefer
      return given
    }
  }
  const conversions = OTHER_KINDS.map((name) => converting(name, () => Base.prototype))
  Object.defineProperties(RoutingQueryBuilder.prototype, {
    ...Object.fromEntries(conversions),
    [ROUTES]: { value: true },
  })
  return RoutingQueryBuilder
}

const classes = new WeakMap<SelectClass, SelectClass>()

function routingClass(Base: SelectClass): SelectClass {
  const known = classes.get(Base) ?? subclass(Base)
  classes.set(Base, known)
  return known
}

function isRouting(builder: unknown): builder is SelectQueryBuilder<ObjectLiteral> {
  return builder instanceof SelectQueryBuilder && ROUTES in builder
}

/** START TRANSACTION, or a hook's SET, does not say which database the builder's entity lives in. */
function subjectOf({
  connection,
  expressionMap: { useTransaction, mainAlias, queryType },
}: Builder): Statement | undefined {
  const mayBeBound = queryType !== 'select' && runnersOf(connection).shared.router.settings.databases.length > 0
  if (!(useTransaction || mayBeBound) || !mainAlias?.hasMetadata) return undefined
  return statementOf('write', [mainAlias.metadata.tableName.toLowerCase()])
}

/** Makes a select builder one of ours, with whatever its class or the application has added. Anything else is left as it is. */
export function routing<Made>(made: Made): Made {
  if (isRouting(made) || !(made instanceof SelectQueryBuilder)) return made
  return Object.setPrototypeOf(made, routingClass(made.constructor as SelectClass).prototype)
}

function method(value: Method): PropertyDescriptor {
  return { value, writable: true, configurable: true }
}

/** TypeORM makes a builder of another kind from a registry that the whole process shares, so its result is adapted. */
function converting(name: string, nativeOf: (builder: Builder) => object): [string, PropertyDescriptor] {
  const convert: Method = function (...args) {
    const made = routing((Reflect.get(nativeOf(this), name) as Method).apply(this, args) as Builder & Preferring)
    if (made === this) return made
    made[PREFER] = (this as Preferring)[PREFER]
    if (ROUTES in made) return made
    return Object.defineProperties(made, 'loadMany' in made ? ON_RELATION_BUILDERS : ON_OTHER_BUILDERS)
  }
  return [name, method(convert)]
}

const OTHER_KINDS = ['insert', 'update', 'delete', 'softDelete', 'restore', 'relation']

const ON_OTHER_BUILDERS: PropertyDescriptorMap = {
  ...Object.fromEntries([...OTHER_KINDS, 'select', 'clone'].map((name) => converting(name, Object.getPrototypeOf))),
  obtainQueryRunner: method(function () {
    const about = this.queryRunner ? undefined : subjectOf(this)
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
