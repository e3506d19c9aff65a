import { type Call, type Router, type Statement, statementOf } from '@readsplit/core'
import type { Role } from 'readsplit'
import { withOwnArguments } from './arguments.ts'
import type { ServerClient } from './endpoints.ts'
import type { Client, Params, TransactionInfo } from './internals.ts'
import type { Routing } from './routing.ts'

const NO_ROWS = new Set(['queryRaw', 'createManyAndReturn', 'updateManyAndReturn'])
const NO_COUNT = new Set(['createMany', 'updateMany', 'deleteMany'])

/** Where a transaction runs at present. An interactive one that readsplit began has `info`. */
export interface SessionConnection {
  readonly server: ServerClient
  readonly info?: TransactionInfo
}

/** A Prisma operation, as the router sees it. */
export class Operation implements Call<ServerClient, unknown> {
  readonly statement: Statement
  readonly prefer: Role | undefined
  readonly model: string | undefined
  readonly operation: string
  readonly sql: string | undefined
  /** The client that it began on. */
  readonly client: Client
  params: Params

  constructor({ router, models, prefer }: Routing, client: Client, params: Params) {
    const { model, action, args } = params
    this.client = client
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

  run(server: ServerClient): Promise<unknown> {
    return server.send(this.client, this.params)
  }

  /** The same operation, for a caller that sends it in another way. */
  with<Changes extends object>(changes: Changes): Omit<Operation, keyof Changes> & Changes {
    return Object.assign(Object.create(this), changes)
  }

  /** The result of a write that a read-only rule has skipped, or handed to `onWrite`. */
  substitute(supplied: unknown): unknown {
    const { action, transaction } = this.params
    // The rest of its batch would otherwise wait for it for ever.
    if (transaction?.kind === 'batch') void transaction.lock.then()
    if (supplied !== undefined) return supplied
    if (NO_ROWS.has(action)) return []
    if (NO_COUNT.has(action)) return { count: 0 }
    return action === 'executeRaw' ? 0 : null
  }
}

function rawStatement(router: Router<ServerClient>, sql: string | undefined, action: string): Statement {
  if (sql === undefined || (action !== 'queryRaw' && action !== 'executeRaw')) return statementOf('write')
  const statement = router.classify(sql)
  // $executeRaw returns no rows, so it is only ever called for an effect, even one that the text does not show.
  if (action === 'executeRaw' && statement.effect === 'read') return { ...statement, effect: 'inspect' }
  return statement
}
