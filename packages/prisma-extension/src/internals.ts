// biome-ignore-all lint/suspicious/noExplicitAny: Prisma publishes no types for these.
// Every private name of Prisma's client that readsplit relies on is in this file.
import { unsupportedOrm } from '@readsplit/core/checks'
import type { Dialect } from 'readsplit'

/** A Prisma client, extended or not, or the client of an interactive transaction. */
export type Client = any

/** An interactive transaction, as the engine that began it describes it. */
export interface TransactionInfo {
  readonly id: string
}

/** A transaction of the array form. Its operations share one `lock`, and are sent once all have arrived at it. */
export interface BatchInfo {
  readonly kind: 'batch'
  readonly lock: PromiseLike<void>
  readonly isolationLevel?: string
}

/** An operation on its way down the chain of query extensions. */
export interface Params {
  readonly action: string
  readonly clientMethod: string
  readonly model?: string
  readonly jsModelName?: string
  readonly args?: any
  readonly transaction?: (TransactionInfo & { readonly kind: 'itx' }) | BatchInfo | undefined
}

/** What starts and ends interactive transactions. `argument` is the options to start one, and its info to end one. */
export interface Engine {
  transaction(action: 'start' | 'commit' | 'rollback', headers: unknown, argument: any): Promise<any>
}

export interface DataModel {
  readonly [model: string]: {
    readonly dbName?: string | null
    readonly fields: readonly { readonly name: string; readonly kind: string; readonly type: string }[]
  }
}

/** Passes on an operation that began on `client`, whose extensions and `omit` shape the result. */
export type Send = (client: Client, params: Params) => Promise<unknown>

/** The three methods of Prisma's client that readsplit replaces. */
export interface ClientSteps {
  /** Runs the query extensions, and then `execute`. */
  readonly request: Send
  /** Sends the operation, as the query extensions have left it. */
  readonly execute: Send
  transaction(client: Client, input: unknown, options: unknown): Promise<unknown>
}

const STEP_NAMES = { request: '_request', execute: '_executeRequest', transaction: '$transaction' }
const LIST_METHODS =
  'isEmpty append getAllClientExtensions getAllModelExtensions getAllComputedFields getAllQueryCallbacks'
const REQUIRED_NAMES = [
  ...Object.values(STEP_NAMES),
  ...['_activeProvider', '_createPrismaPromise', '_requestHandler', '_runtimeDataModel.models'],
  ...['_engine.transaction', '_engineConfig.logEmitter', '_engineConfig.transactionOptions'],
  ...LIST_METHODS.split(' ').map((name) => `_extensions.${name}`),
]
const DIALECTS: Record<string, Dialect> = { postgresql: 'postgres', postgres: 'postgres', mysql: 'mysql' }
const ORIGINAL_STEPS = Symbol.for('readsplit.v1.prisma.original-steps')
const UNFILTERED = Symbol.for('readsplit.v1.prisma.filtered')

export function isClient(value: any): boolean {
  return typeof value === 'object' && value !== null && typeof value.$connect === 'function'
}

export function checkInternals(client: Client): void {
  const root = rootOf(client)
  const isMissing = (path: string): boolean =>
    path.split('.').reduce((owner, name) => owner?.[name], root) === undefined
  const missing = root === undefined ? ['_originalClient'] : REQUIRED_NAMES.filter(isMissing)
  if (missing.length === 0) return
  throw unsupportedOrm(
    `This version of Prisma's client lacks ${missing.join(', ')}, which readsplit relies on. ` +
      "Use a version in readsplit's peer range, or upgrade readsplit.",
  )
}

/** What `new PrismaClient()` returned. Every client that is made from it inherits from it. */
export function rootOf(client: Client): Client {
  return client._originalClient
}

interface ClientParts {
  readonly provider: string
  readonly dialect: Dialect | undefined
  readonly adapter: any
  readonly engine: Engine
  readonly dataModel: DataModel
}

export function partsOf({ _activeProvider: provider, _engineConfig, _engine, _runtimeDataModel }: Client): ClientParts {
  const { adapter } = _engineConfig
  return { provider, dialect: DIALECTS[provider], adapter, engine: _engine, dataModel: _runtimeDataModel.models }
}

/** What extensions add to a client or to one of its models. */
export type Members = Readonly<Record<string | symbol, unknown>>
export type ComputedFields = Readonly<Record<string, { compute(...args: unknown[]): unknown }>>

/** Each `$extends` makes a new list, which the client shares with its transactions. */
export interface ExtensionList {
  isEmpty(): boolean
  /** Later extensions inherit a member whose key is a symbol, though the client does not show it. */
  getAllClientExtensions(): Members | undefined
}

export function extensionsOf(client: Client): ExtensionList {
  return client._extensions
}

export function hasQueryExtensions(client: Client, { jsModelName, action, clientMethod }: Params): boolean {
  return client._extensions.getAllQueryCallbacks(jsModelName ?? '$none', jsModelName ? action : clientMethod).length > 0
}

export interface MemberFilter {
  members(given: Members): Members
  computedFields(given: ComputedFields): ComputedFields
}

/** Like `client.$extends(extension)`, but the result and every client made from it show their members through a filter. */
export function extendWithFilter(
  client: Client,
  extension: object,
  filterFor: (list: ExtensionList) => MemberFilter,
  parent: () => Client = () => client,
): Client {
  const filtered = (list: any): object => {
    const filter = filterFor(list)
    const members = (given?: Members): Members | undefined => given && filter.members(given)
    const fields = (given?: ComputedFields): ComputedFields | undefined => given && filter.computedFields(given)
    const clientMembers = members(list.getAllClientExtensions())
    return Object.assign(Object.create(list), {
      [UNFILTERED]: list,
      append: (next: object) => filtered(list.append(next)),
      getAllClientExtensions: () => clientMembers,
      getAllModelExtensions: (model: string) => members(list.getAllModelExtensions(model)),
      getAllComputedFields: (model: string) => fields(list.getAllComputedFields(model)),
    })
  }
  const list = client._extensions[UNFILTERED] ?? client._extensions
  const append = (next: object): object => filtered(list.append(next))
  const extended = Object.create(client, { _extensions: { value: { append } } }).$extends(extension)
  // This is what `$parent` gives.
  return Object.defineProperty(extended, '_appliedParent', { get: parent, configurable: true })
}

/** `Prisma.DbNull`, `Prisma.skip` and their like, which Prisma knows by identity, and a Decimal of any library. */
export function isPrismaConstant(value: any): boolean {
  return ['_getName', 'ifUndefined', 'toFixed'].some((name) => typeof value[name] === 'function')
}

/** The prototype of Prisma's own class, beneath any subclass such as a NestJS service. */
function prototypeOf(client: Client): any {
  let prototype = Object.getPrototypeOf(rootOf(client))
  while (!Object.hasOwn(prototype, '_executeRequest')) prototype = Object.getPrototypeOf(prototype)
  return prototype
}

/** Starts to end the client's pool, and runs nothing that a subclass or an extension has put around `$disconnect`. */
export function endPool(client: Client): void {
  const ending: Promise<void> = prototypeOf(client).$disconnect.call(rootOf(client))
  ending.catch(() => {})
}

/** The steps as they were before `replaceSteps`. */
export function originalStepsOf(client: Client): ClientSteps {
  const root = rootOf(client)
  if (root[ORIGINAL_STEPS] !== undefined) return root[ORIGINAL_STEPS]
  const { _request, _executeRequest, $transaction } = root
  return {
    request: (target, params) => _request.call(target, params),
    execute: (target, params) => _executeRequest.call(target, params),
    transaction: (target, input, options) => $transaction.call(target, input, options),
  }
}

/** Changes one `new PrismaClient()`, once however often it is extended. Prisma's prototype is left alone. */
export function replaceSteps(root: Client, steps: ClientSteps): void {
  if (root[ORIGINAL_STEPS] !== undefined) return
  Object.defineProperty(root, ORIGINAL_STEPS, { value: originalStepsOf(root) })
  for (const [step, name] of Object.entries(STEP_NAMES)) {
    const replacement = steps[step as keyof ClientSteps]
    function value(this: Client, input: any, options: unknown): Promise<unknown> {
      return replacement(this, input, options)
    }
    Object.defineProperty(root, name, { value, configurable: true, writable: true })
  }
}

/** A view of `client` whose operations end in `execute`. */
export function withExecute(client: Client, execute: (params: Params) => Promise<unknown>): Client {
  return Object.create(client, { _executeRequest: { value: execute } })
}

/** A view of `client` whose interactive transactions run on `engine`. */
export function withEngine(client: Client, engine: Engine): Client {
  return Object.create(client, { _engine: { value: engine } })
}

function withPoolOf(server: Client, root: Client): Client {
  return Object.create(root, { _requestHandler: { value: rootOf(server)._requestHandler } })
}

/**
 * Sends the operations of `root` and its extended clients through the pool of `server`. If `server` came with query
 * extensions, they run too, and `onError` gets what they throw. Results keep the shape that `root` gives them.
 */
export function senderThrough(root: Client, server: Client, onError: (error: unknown) => never): Send {
  const { execute } = originalStepsOf(root)
  const base = withPoolOf(server, root)
  const views = new WeakMap<ExtensionList, Client>()
  const send: Send = ({ _extensions: list }, params) => {
    const view = views.get(list) ?? views.set(list, Object.create(base, { _extensions: { value: list } })).get(list)
    return execute(view, params)
  }
  if (server._extensions.isEmpty()) return send
  const { request } = originalStepsOf(server)
  const queriesOnly = Object.create(server._extensions, { getAllComputedFields: { value: () => undefined } })
  const extended = Object.create(rootOf(server), { _extensions: { value: queriesOnly } })
  return (client, params) => {
    const view = withExecute(extended, (final) => send(client, final))
    return request(view, { ...params }).catch(onError)
  }
}

/** Runs one of readsplit's own statements on `server`, where no extension sees it. In a transaction it gives no rows. */
export async function sendOwnSql(root: Client, server: Client, sql: string, info?: TransactionInfo): Promise<any> {
  const transaction = info && ({ kind: 'itx', ...info } as const)
  const send = (params: Params): unknown => originalStepsOf(root).execute(view, { ...params, transaction })
  const view = Object.create(withPoolOf(server, root), { _request: { value: send } })
  return prototypeOf(root)[info ? '$executeRawUnsafe' : '$queryRawUnsafe'].call(view, sql)
}

/** The interactive transaction that `client` belongs to. Prisma tells it to each promise that the client starts. */
export function transactionOf(client: Client): TransactionInfo | undefined {
  let found: TransactionInfo | undefined
  const note = async (transaction?: TransactionInfo): Promise<void> => {
    found = transaction
  }
  client._createPrismaPromise(note).then()
  return found
}

/** The same operations, calling `onJoin` as `$transaction` tells each of them which batch it belongs to. */
export function watchJoining(operations: readonly any[], onJoin: (batch: BatchInfo) => void): unknown[] {
  return operations.map((operation) => {
    if (typeof operation?.requestTransaction !== 'function') return operation
    const requestTransaction = (transaction: Params['transaction']): unknown => {
      if (transaction?.kind === 'batch') onJoin(transaction)
      return operation.requestTransaction(transaction)
    }
    return { [Symbol.toStringTag]: operation[Symbol.toStringTag], requestTransaction }
  })
}

/** The same batch, calling `onSending` once every operation has arrived, just before they are sent. */
export function watchSending(batch: BatchInfo, onSending: () => void): BatchInfo {
  // Prisma's lock counts calls of `then`, and passes its callback the promise of the last arrival.
  const then = (proceed?: (all: unknown) => unknown): unknown =>
    batch.lock.then(proceed && ((all: unknown) => proceed(Promise.resolve(all).then(onSending))))
  return { ...batch, lock: { then } as PromiseLike<void> }
}

/** A client like `primary` on another adapter. What it logs reaches the primary's `log` settings and listeners. */
export function newClient(primary: Client, adapter: unknown): Client {
  const config = primary._engineConfig
  const options = {
    adapter,
    errorFormat: primary._errorFormat,
    log: config.logQueries ? [{ emit: 'event', level: 'query' }] : undefined,
    // Prisma runs some batches of reads in a transaction. The isolation level is left out, as a standby may refuse it.
    transactionOptions: { maxWait: config.transactionOptions.maxWait, timeout: config.transactionOptions.timeout },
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
