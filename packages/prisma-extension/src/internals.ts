// biome-ignore-all lint/suspicious/noExplicitAny: Prisma publishes no types for these.
// Every private name of Prisma's client that readsplit relies on is in this file.
import { type Dialect, ReadsplitError } from 'readsplit'

/** A Prisma client, extended or not, or the client of an interactive transaction. */
export type Client = any

export type TransactionRef =
  | { readonly kind: 'itx'; readonly id: string }
  | { readonly kind: 'batch'; readonly lock: PromiseLike<void>; readonly isolationLevel?: string }

export type BatchRef = Extract<TransactionRef, { kind: 'batch' }>

/** An operation on its way down the chain of query extensions. */
export interface Params {
  readonly action: string
  readonly clientMethod: string
  readonly model?: string
  readonly jsModelName?: string
  readonly args?: any
  readonly transaction?: TransactionRef | undefined
}

export interface TransactionInfo {
  readonly id: string
}

export interface TransactionOptions {
  readonly isolationLevel?: string | undefined
  readonly timeout: number
}

/** What starts and ends interactive transactions. */
export interface Engine {
  transaction(action: 'start' | 'commit' | 'rollback', headers: unknown, argument: any): Promise<any>
}

export interface DataModel {
  readonly [model: string]: {
    readonly dbName?: string | null
    readonly fields: readonly { readonly name: string; readonly kind: string; readonly type: string }[]
  }
}

/** The three points at which readsplit steps in. */
export interface Interceptor {
  /** Before any query extension. */
  request(client: Client, params: Params): Promise<unknown>
  /** After the last one, when the operation is as it will be sent. */
  execute(client: Client, params: Params): Promise<unknown>
  transaction(client: Client, input: unknown, options: unknown): Promise<unknown>
}

const METHODS = ['_request', '_executeRequest', '_createPrismaPromise', '$transaction']
const EXTENSION_METHODS = [
  'append',
  'getAllClientExtensions',
  'getAllModelExtensions',
  'getAllComputedFields',
  'getAllQueryCallbacks',
]
const DIALECTS: Record<string, Dialect> = { postgresql: 'postgres', postgres: 'postgres', mysql: 'mysql' }
const INTERCEPTED = Symbol.for('readsplit.v1.prisma.intercepted')

export function isClient(value: any): boolean {
  return typeof value === 'object' && value !== null && typeof value.$connect === 'function'
}

export function checkInternals(client: Client): void {
  const root = client._originalClient
  const missing = [
    root === undefined && '_originalClient',
    typeof root?._activeProvider !== 'string' && '_activeProvider',
    ...METHODS.filter((name) => typeof root?.[name] !== 'function'),
    typeof root?._requestHandler?.request !== 'function' && '_requestHandler',
    typeof root?._engine?.transaction !== 'function' && '_engine',
    root?._engineConfig?.logEmitter === undefined && '_engineConfig',
    root?._runtimeDataModel?.models === undefined && '_runtimeDataModel',
    EXTENSION_METHODS.some((name) => typeof client._extensions?.[name] !== 'function') && '_extensions',
  ].filter(Boolean)
  if (missing.length === 0) return
  throw new ReadsplitError(
    'READSPLIT_UNSUPPORTED_ORM',
    `This Prisma client (version ${root?._clientVersion ?? 'unknown'}) lacks ${missing.join(', ')}, which readsplit ` +
      "relies on. Use a version in readsplit's peer range, or upgrade readsplit.",
  )
}

/** The object that all clients made from one `new PrismaClient()` inherit from. */
export function rootOf(client: Client): Client {
  return client._originalClient
}

export function providerOf(client: Client): string {
  return client._activeProvider
}

export function dialectOf(client: Client): Dialect | undefined {
  return DIALECTS[providerOf(client)]
}

export function adapterOf(client: Client): any {
  return client._engineConfig.adapter
}

export function engineOf(client: Client): Engine {
  return client._engine
}

export function dataModelOf(client: Client): DataModel {
  return client._runtimeDataModel.models
}

/** Stands for one place in a chain of extensions. */
export function extensionsOf(client: Client): object {
  return client._extensions
}

export function isExtended(client: Client): boolean {
  return !client._extensions.isEmpty()
}

/** Sets what an extended client's `$parent` is. */
export function replaceParent(client: Client, get: () => Client): void {
  Object.defineProperty(client, '_appliedParent', { get, configurable: true })
}

/** A symbol-keyed member of a client extension. Later extensions inherit it, and the client does not show it. */
export function markAt<T>(extensions: any, key: symbol): T | undefined {
  return extensions.getAllClientExtensions()?.[key]
}

export function hasQueryExtensions(client: Client, { jsModelName, action, clientMethod }: Params): boolean {
  return client._extensions.getAllQueryCallbacks(jsModelName ?? '$none', jsModelName ? action : clientMethod).length > 0
}

/** Whether something other than an extension's member, such as a proxy, has replaced this client's `$transaction`. */
export function hasOwnTransaction(client: Client): boolean {
  return (
    client.$transaction !== (client._extensions.getAllClientExtensions() ?? rootOf(client)).$transaction &&
    client.$transaction !== rootOf(client).$transaction
  )
}

/** What extensions add to a client or to one of its models. */
export type Members = Readonly<Record<string, unknown>>
export type ComputedFields = Readonly<Record<string, { compute(...args: unknown[]): unknown }>>

export interface MemberFilter {
  members(given: Members): Members
  computedFields(given: ComputedFields): ComputedFields
}

const FILTERED = Symbol.for('readsplit.v1.prisma.filtered')

/** `client.$extends(extension)`, where the result and every client made from it show their members through a filter. */
export function extendFiltered(client: Client, extension: object, filterAt: (place: object) => MemberFilter): Client {
  const filtered = (list: any): object => {
    const filter = filterAt(list)
    const given = list.getAllClientExtensions()
    const clientMembers = given && filter.members(given)
    const ifAny = <T>(value: T | undefined, change: (value: T) => T): T | undefined => value && change(value)
    return Object.assign(Object.create(list), {
      [FILTERED]: list,
      append: (next: object) => filtered(list.append(next)),
      getAllClientExtensions: () => clientMembers,
      getAllModelExtensions: (model: string) => ifAny(list.getAllModelExtensions(model), filter.members),
      getAllComputedFields: (model: string) => ifAny(list.getAllComputedFields(model), filter.computedFields),
    })
  }
  const list = client._extensions[FILTERED] ?? client._extensions
  const append = (next: object): object => filtered(list.append(next))
  const extended = Object.create(client, { _extensions: { value: { append } } }).$extends(extension)
  replaceParent(extended, () => client)
  return extended
}

/** `Prisma.DbNull`, `Prisma.skip` and their like, which Prisma knows by identity, and a Decimal of any library. */
export function isPrismaConstant(value: any): boolean {
  return ['_getName', 'ifUndefined', 'toFixed'].some((name) => typeof value[name] === 'function')
}

/** Among a raw operation's arguments, only a TypedSql has neither a list nor `strings`. */
export function isTypedSql(args: any): boolean {
  return typeof args?.sql === 'string' && Array.isArray(args.values) && args.strings === undefined
}

export function typedSqlWith(typed: any, values: unknown): unknown {
  return typed.constructor === Object ? { ...typed, values } : new typed.constructor(typed.sql, values)
}

/** Prisma's own class, beneath any subclass such as a NestJS service. */
function prototypeOf(client: Client): any {
  let prototype = Object.getPrototypeOf(rootOf(client))
  while (!Object.hasOwn(prototype, '_executeRequest')) prototype = Object.getPrototypeOf(prototype)
  return prototype
}

/** Ends the client's pool, and runs nothing that a subclass or an extension has put around that. */
export function disconnect(client: Client): Promise<void> {
  return prototypeOf(client).$disconnect.call(rootOf(client))
}

/** Prisma's methods as they were before `intercept`. */
export interface Originals {
  request(client: Client, params: Params): Promise<unknown>
  execute(client: Client, params: Params): Promise<unknown>
  transaction(client: Client, input: unknown, options: unknown): Promise<unknown>
}

export function originalsOf(client: Client): Originals {
  const root = rootOf(client)
  if (root[INTERCEPTED] !== undefined) return root[INTERCEPTED]
  const { _request, _executeRequest, $transaction } = root
  return {
    request: (target, params) => _request.call(target, params),
    execute: (target, params) => _executeRequest.call(target, params),
    transaction: (target, input, options) => $transaction.call(target, input, options),
  }
}

/** Wraps one client instance, once however often it is extended. Prisma's prototype is left alone. */
export function intercept(client: Client, interceptor: Interceptor): void {
  const root = rootOf(client)
  if (root[INTERCEPTED] !== undefined) return
  Object.defineProperty(root, INTERCEPTED, { value: originalsOf(root) })
  const methods = {
    _request(this: Client, params: Params): Promise<unknown> {
      return interceptor.request(this, params)
    },
    _executeRequest(this: Client, params: Params): Promise<unknown> {
      return interceptor.execute(this, params)
    },
    $transaction(this: Client, input: unknown, options: unknown): Promise<unknown> {
      return interceptor.transaction(this, input, options)
    },
  }
  for (const [name, value] of Object.entries(methods)) {
    Object.defineProperty(root, name, { value, configurable: true, writable: true })
  }
}

/** Finishes an operation that began on `origin`, with its extensions and `omit`. */
export type Send = (origin: Client, params: Params) => Promise<unknown>

/** Sends the primary client's operations through `target`'s pool, with none of `target`'s extensions. */
export function directSender(primary: Client, target: Client): Send {
  const { execute } = originalsOf(primary)
  const base = Object.create(rootOf(primary), { _requestHandler: { value: rootOf(target)._requestHandler } })
  const views = new WeakMap<object, Client>()
  return (origin, params) => {
    const extensions = origin._extensions
    let view = views.get(extensions)
    if (view === undefined) {
      view = Object.create(base, { _extensions: { value: extensions } })
      views.set(extensions, view)
    }
    return execute(view, params)
  }
}

/** The same, but through the query extensions that `target` came with. Results keep the primary's shape. */
export function extendedSender(primary: Client, target: Client): Send {
  const send = directSender(primary, target)
  if (!isExtended(target)) return send
  const { request } = originalsOf(target)
  const queryExtensionsOnly = Object.create(target._extensions, { getAllComputedFields: { value: () => undefined } })
  return (origin, params) => {
    const view = Object.create(rootOf(target), {
      _extensions: { value: queryExtensionsOnly },
      _executeRequest: { value: (final: Params) => send(origin, final) },
    })
    return request(view, { ...params })
  }
}

/**
 * A client with no extension, whose operations end in `execute`. Prisma walks every result of an extended client for
 * computed fields, and reads its properties through a proxy, both of which this spares.
 */
export function bareView(client: Client, execute: (client: Client, params: Params) => Promise<unknown>): Client {
  const root = rootOf(client)
  return Object.create(root, { _executeRequest: { value: (params: Params) => execute(root, params) } })
}

export function rawParams(sql: string, transaction?: TransactionInfo): Params {
  const action = transaction === undefined ? 'queryRaw' : 'executeRaw'
  return {
    action,
    clientMethod: `$${action}Unsafe`,
    args: { query: sql, parameters: { values: '[]', __prismaRawParameters__: true } },
    dataPath: [],
    transaction: transaction && { kind: 'itx', ...transaction },
  } as Params
}

/** A view of `client` whose interactive transactions run on `engine`. */
export function withEngine(client: Client, engine: Engine): Client {
  return Object.create(client, { _engine: { value: engine } })
}

/** The interactive transaction that `client` belongs to. */
export function transactionOf(client: Client): TransactionInfo | undefined {
  let found: TransactionInfo | undefined
  const noted = async (transaction?: TransactionInfo): Promise<void> => {
    found = transaction
  }
  client._createPrismaPromise(noted).then()
  return found
}

/** The same batch, calling `onJoin` as each operation learns its transaction. */
export function watchBatch(operations: readonly any[], onJoin: (transaction: TransactionRef) => void): unknown[] {
  return operations.map((operation) => {
    if (typeof operation?.requestTransaction !== 'function') return operation
    return {
      [Symbol.toStringTag]: operation[Symbol.toStringTag],
      requestTransaction(transaction: TransactionRef): unknown {
        onJoin(transaction)
        return operation.requestTransaction(transaction)
      },
    }
  })
}

/** The same place in a batch, calling `onDeparture` once every operation has arrived, just before they are sent. */
export function watchDeparture(batch: BatchRef, onDeparture: () => void): BatchRef {
  // Prisma's lock counts calls of `then`, and passes its callback the promise of the last arrival.
  const then = (proceed?: (all: unknown) => unknown): unknown =>
    batch.lock.then(proceed && ((all: unknown) => proceed(Promise.resolve(all).then(onDeparture))))
  return { ...batch, lock: { then } as PromiseLike<void> }
}

/** Lets the rest of a batch go without this operation. Prisma sends a batch once all of it has arrived at its lock. */
export function leaveBatch(transaction: TransactionRef | undefined): void {
  if (transaction?.kind === 'batch') void transaction.lock.then()
}

/** A client like `primary` on another adapter. What it logs reaches the primary's `log` settings and listeners. */
export function clientOn(primary: Client, adapter: unknown): Client {
  const config = primary._engineConfig
  const options = {
    adapter,
    errorFormat: primary._errorFormat,
    log: config.logQueries ? [{ emit: 'event', level: 'query' }] : undefined,
    // Prisma runs some batches of reads in a transaction. Not the isolation level, which a standby may refuse.
    transactionOptions: { maxWait: config.transactionOptions?.maxWait, timeout: config.transactionOptions?.timeout },
    comments: config.sqlCommenters,
    queryPlanCacheMaxSize: config.queryPlanCacheMaxSize,
  }
  const given = Object.fromEntries(Object.entries(options).filter(([, value]) => value !== undefined))
  const client = new (prototypeOf(primary).constructor)(given)
  for (const level of ['query', 'info', 'warn', 'error']) {
    client._engineConfig.logEmitter.on(level, (event: unknown) => config.logEmitter.emit(level, event))
  }
  return client
}
