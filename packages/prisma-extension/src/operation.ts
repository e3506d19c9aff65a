import { type Call, type HeldCall, type Router, type Statement, statementOf } from '@readsplit/core'
import type { Role } from 'readsplit'
import { withOwnArguments } from './arguments.ts'
import { checkOnePool } from './batch-member.ts'
import type { Target } from './endpoints.ts'
import { type Client, leaveBatch, type Params, type TransactionInfo } from './internals.ts'
import type { Models } from './models.ts'

const NO_ROWS = new Set(['queryRaw', 'createManyAndReturn', 'updateManyAndReturn'])
const NO_COUNT = new Set(['createMany', 'updateMany', 'deleteMany'])

/** Where a session is. An interactive transaction that readsplit began has `info`. */
export interface Held {
  readonly target: Target
  readonly info?: TransactionInfo
}

/** A Prisma operation, as the router sees it. */
export class Operation implements Call<Target, unknown> {
  readonly statement: Statement
  readonly prefer: Role | undefined
  readonly model: string | undefined
  readonly operation: string
  readonly sql: string | undefined
  readonly origin: Client
  params: Params

  constructor(origin: Client, params: Params, prefer: Role | undefined, router: Router<Target>, models: Models) {
    const { model, action, args } = params
    this.origin = origin
    this.params = params
    this.prefer = prefer
    this.model = model
    if (model !== undefined) {
      this.operation = action
      this.statement = models.statementFor(model, action, router.models.matter ? args : undefined)
      return
    }
    // Raw arguments are [text, ...values], a TypedSql, or an Sql whose `text` has PostgreSQL's placeholders.
    const listed = Array.isArray(args)
    const sql = listed ? args[0] : ((router.dialect === 'postgres' ? args?.text : undefined) ?? args?.sql)
    this.operation = params.clientMethod
    this.sql = typeof sql === 'string' ? sql : undefined
    this.statement = rawStatement(router, this.sql, action)
  }

  get args(): unknown {
    return this.model === undefined ? undefined : this.params.args
  }

  get parameters(): readonly unknown[] | undefined {
    const { args } = this.params
    if (this.model !== undefined) return undefined
    return Array.isArray(args) ? args.slice(1) : args?.values
  }

  get mayWrite(): boolean {
    return this.statement.effect === 'write' || this.statement.functions.length > 0
  }

  /** Call it before anything that may keep the operation from being sent at once, or send it again. */
  keepArguments(): void {
    this.params = withOwnArguments(this.params)
  }

  run(target: Target): Promise<unknown> {
    const { transaction } = this.params
    if (transaction?.kind === 'batch') checkOnePool(transaction, target.engine)
    return target.send(this.origin, this.params)
  }

  /** For a session. A transaction that has moved is another one to Prisma, and only scopes can move it. */
  get held(): HeldCall<Held, unknown> {
    const run = ({ target, info }: Held): Promise<unknown> => {
      if (info !== undefined) this.params = { ...this.params, transaction: { kind: 'itx', ...info } }
      return this.run(target)
    }
    return Object.assign(Object.create(this), { prefer: undefined, run })
  }

  substitute(supplied: unknown): unknown {
    const { action, transaction } = this.params
    leaveBatch(transaction)
    if (supplied !== undefined) return supplied
    if (NO_ROWS.has(action)) return []
    if (NO_COUNT.has(action)) return { count: 0 }
    return action === 'executeRaw' ? 0 : null
  }
}

function rawStatement(router: Router<Target>, sql: string | undefined, action: string): Statement {
  if (sql === undefined || (action !== 'queryRaw' && action !== 'executeRaw')) return statementOf('write')
  const statement = router.classify(sql)
  // $executeRaw returns no rows, so it is only ever called for an effect, even one that the text does not show.
  if (action === 'executeRaw' && statement.effect === 'read') return { ...statement, effect: 'inspect' }
  return statement
}
