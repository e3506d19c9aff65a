// An application can hold many clients of one `new PrismaClient()`. This file says which router serves each of them.
import type { Router } from '@readsplit/core'
import { currentScope, DEFAULT_DATABASE, inScope, processWide } from '@readsplit/core/scope'
import type { Role } from 'readsplit'
import type { ServerClient } from './endpoints.ts'
import { type Client, type ClientSteps, type ExtensionList, extensionsOf, rootOf } from './internals.ts'
import type { Models } from './models.ts'

/** How one client's operations are routed. */
export interface Routing {
  readonly router: Router<ServerClient>
  readonly models: Models
  readonly root: Client
  readonly original: ClientSteps
  /**
   * - `extended`: the client has `readReplicas()`.
   * - `rules-only`: it has not, but obeys the router's rules. It reads on the primary unless a replica is asked for.
   * - `pins-only`: it has not, and works as in plain Prisma, except that its writes pin.
   */
  readonly mode: 'extended' | 'rules-only' | 'pins-only'
  /** Set by `$primary()` and `$replica()`. */
  readonly prefer?: Role | undefined
  /** The routing of an earlier `readReplicas()` in the same chain of extensions, which this one takes over from. */
  readonly replaces: Routing | undefined
  /** Whether the client had other extensions before `readReplicas()`. */
  readonly followsExtensions: boolean
  /** While a client's `extensions` are ours alone, its operations can start on the `plainClient`, which is faster. */
  shortcut?: { readonly extensions: ExtensionList; readonly plainClient: Client }
}

/** The key of the extension's member that holds a client's `Routing`. */
export const ROUTING: unique symbol = Symbol.for('readsplit.v1.prisma.routing')
/** In the scope, while another extension's code runs: the routing of the client that the application called. */
const CALLER = Symbol.for('readsplit.v1.prisma.caller')
/** In the scope, while the router may call `onWrite`: the scope of the write that is being diverted. */
const DIVERTING = Symbol.for('readsplit.v1.prisma.diverting')

type Scope = ReturnType<typeof currentScope> & { readonly [CALLER]?: Routing; readonly [DIVERTING]?: Scope }

/** For each `new PrismaClient()`, how often it has been extended, and who serves it in each database. */
const roots = processWide('prisma.roots', () => new WeakMap<Client, { count: number; serving: Map<string, Routing> }>())

/** The latest router serves the unextended client, as hot reload needs, but a read-only one never displaces a writer. */
export function register(routing: Routing): void {
  const { count, serving } = roots.get(routing.root) ?? { count: 0, serving: new Map<string, Routing>() }
  const { databases, readOnly } = routing.router.settings
  roots.set(routing.root, { count: count + 1, serving })
  for (const name of [DEFAULT_DATABASE, ...databases.map((database) => database.name)]) {
    const present = serving.get(name)
    if (present === undefined || present.router.settings.readOnly !== undefined || !readOnly) serving.set(name, routing)
  }
}

export function routingIn(extensions: ExtensionList): Routing | undefined {
  return extensions.getAllClientExtensions()?.[ROUTING] as Routing | undefined
}

/** The routing for an operation that `client` starts here and now. */
export function routingFor(client: Client): Routing {
  const own = routingIn(extensionsOf(client))
  if (own !== undefined) return followingCaller(own)
  const scope: Scope = currentScope()
  const rulesOf = (routing: Routing): Routing => ({
    ...routing,
    mode: 'rules-only',
    prefer: routing.prefer ?? scope.route ?? 'primary',
  })
  const caller = scope[CALLER]
  if (caller !== undefined && caller.root === rootOf(client)) return rulesOf(caller)
  const serving = roots.get(rootOf(client))?.serving
  const routing = (serving?.get(scope.database ?? DEFAULT_DATABASE) ?? serving?.get(DEFAULT_DATABASE)) as Routing
  // With failover, the client's own pool may lead to a server that is no longer the primary.
  if (routing.router.settings.failover !== undefined || asksForRules(scope)) return rulesOf(routing)
  if (routing.followsExtensions && !extensionsOf(client).isEmpty()) return rulesOf(routing)
  return { ...routing, mode: 'pins-only', prefer: 'primary' }
}

/** Whether the unextended client is inside `withReadOnly`, `withDatabase` or `withReplica`. */
function asksForRules({ readOnly, database, route, [DIVERTING]: diverted }: Scope): boolean {
  return readOnly || database !== diverted?.database || (route === 'replica' && diverted?.route !== 'replica')
}

/** An extension may hold an extended client. That follows the caller, unless it has a separate router of its own. */
export function followingCaller(own: Routing): Routing {
  const caller = callerRouting()
  for (let each = caller; caller !== undefined && each !== undefined; each = each.replaces) {
    if (each.router === own.router) return own.prefer === undefined ? caller : { ...caller, prefer: own.prefer }
  }
  return own
}

export function callerRouting(): Routing | undefined {
  return (currentScope() as Scope)[CALLER]
}

/** Runs another extension's code, so that the queries it makes on clients of its own are routed as the caller's are. */
export function onBehalfOf<T>(caller: Routing | undefined, work: () => T): T {
  return caller === callerRouting() ? work() : inScope({ [CALLER]: caller } as object, work)
}

/** Whether `onBehalfOf` could send a query anywhere else than it would go anyway. */
export function callerMatters({ prefer, root, router: { settings } }: Routing): boolean {
  const hasRules = settings.readOnly !== undefined || settings.databases.length > 0
  return prefer !== undefined || hasRules || roots.get(root)?.count !== 1
}

/** An `onWrite` function may store the write through the unextended client, and must not be handed that one too. */
export function whileDiverting<T>(send: () => T): T {
  return inScope({ [CALLER]: undefined, [DIVERTING]: currentScope() } as object, send)
}
