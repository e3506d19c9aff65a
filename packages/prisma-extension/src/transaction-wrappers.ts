// An extension can return a proxy with a `$transaction` of its own, here called a wrapper. Kysely's does, to give each
// transaction its builder. Prisma drops such a proxy at the next `$extends`, which `readReplicas()`, `$primary()` and
// `$replica()` must not do. So they remember the earlier clients, and begin transactions through those wrappers.
import { currentScope, inScope, processWide } from '@readsplit/core/scope'
import { type Client, extensionsOf, rootOf, transactionOf } from './internals.ts'

type Begin = (input: unknown, options: unknown) => Promise<unknown>

/** In the scope, from the call of a wrapper until that reaches Prisma's `$transaction`: how to begin it then. */
const PENDING = Symbol.for('readsplit.v1.prisma.wrapped')

const earlierClients = processWide('prisma.sources', () => new WeakMap<object, readonly Client[]>())

function hasWrapper(client: Client): boolean {
  const { $transaction } = client
  const fromExtension = extensionsOf(client).getAllClientExtensions()?.$transaction
  return $transaction !== fromExtension && $transaction !== rootOf(client).$transaction
}

function earlierThan(client: Client): readonly Client[] {
  return earlierClients.get(extensionsOf(client)) ?? []
}

export function withEarlierClients(client: Client): readonly Client[] {
  return [client, ...earlierThan(client)]
}

/**
 * Notes that `made` extends `from`. If the proxy around `from` has outlived `$extends`, as ZenStack's does, it is left
 * out: it begins transactions of its own on the client below it, and must not find its rules applied there too.
 */
export function noteEarlierClients(made: Client, from: Client, others: readonly Client[] = []): void {
  const nearest = hasWrapper(made) ? earlierThan(from) : withEarlierClients(from)
  earlierClients.set(extensionsOf(made), [...new Set([...nearest, ...others])])
}

/** Gives `view`, which is `from.$primary()` or `from.$replica()`, the wrappers of `from` and of the `extended` client. */
export function keepWrappers(view: Client, from: Client, extended: Client, begin: Begin): Client {
  noteEarlierClients(view, from, earlierThan(extended))
  if (!hasWrapper(view)) return view
  // A proxy that outlives `$extends` may have hidden one that does not, so the application's calls go through `from`.
  const $transaction: Begin = (input, options) => throughWrapper([from], input, options, pendingOn(from) ?? begin)
  return new Proxy(view, {
    get: (target, key, receiver) => (key === '$transaction' ? $transaction : Reflect.get(target, key, receiver)),
  })
}

/** Calls `begin`, by way of the first wrapper that any of `clients` has. */
export function throughWrapper(
  clients: readonly Client[],
  input: unknown,
  options: unknown,
  begin: Begin,
): Promise<unknown> {
  const holder = clients.find(hasWrapper)
  if (holder === undefined) return begin(input, options)
  return inScope({ [PENDING]: { root: rootOf(holder), begin } } as object, () => holder.$transaction(input, options))
}

function pendingOn(client: Client): Begin | undefined {
  const pending = (currentScope() as { [PENDING]?: { readonly root: Client; readonly begin: Begin } })[PENDING]
  return pending?.root === rootOf(client) ? pending?.begin : undefined
}

/** For Prisma's `$transaction`. A call that comes from a wrapper begins on the client that the application used. */
export function beginThroughWrappers(client: Client, input: unknown, options: unknown, begin: Begin): Promise<unknown> {
  if (transactionOf(client) !== undefined) return begin(input, options)
  const pending = pendingOn(client)
  // The client below one wrapper may have earlier clients with wrappers of their own.
  const onwards = (): Promise<unknown> => throughWrapper(earlierThan(client), input, options, pending ?? begin)
  return pending === undefined ? onwards() : inScope({ [PENDING]: undefined } as object, onwards)
}
