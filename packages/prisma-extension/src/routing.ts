import type { Settings } from '@readsplit/core'
import { currentScope, inScope } from '@readsplit/core/scope'
import type { Role, RouterHandle } from 'readsplit'
import { type Client, extensionsOf, type Interceptor, markAt } from './internals.ts'

/** On every client that the extension has been applied to. */
export const MARK: unique symbol = Symbol.for('readsplit.v1.prisma.mark')
/** In the scope, while an extension's code runs for a routed client. */
const ACTING = Symbol.for('readsplit.v1.prisma.acting')

/** One application of the extension. */
export interface Routing {
  readonly root: Client
  readonly settings: Settings
  readonly handle: RouterHandle
  /** The one further up the same chain of extensions, which this takes over from. */
  readonly replaces: Routing | undefined
  readonly followsExtensions: boolean
  /** For the unextended client, used directly. */
  readonly observing: Interceptor
  markFor(prefer?: Role): Mark
}

/** Says how the extended client, its `$primary()` or its `$replica()` is routed. */
export interface Mark {
  readonly routing: Routing
  readonly prefer: Role | undefined
  readonly interceptor: Interceptor
  /** For clients with no mark, while they work for this one. */
  readonly governing: Interceptor
  /** A quicker one, for the place in the chain where there is no other extension. */
  alone?: { readonly place: object; readonly interceptor: Interceptor }
}

export function markOf(client: Client): Mark | undefined {
  return markAt<Mark>(extensionsOf(client), MARK)
}

/** The client on whose behalf the present code runs. */
export function actingMark(): Mark | undefined {
  return (currentScope() as { [ACTING]?: Mark })[ACTING]
}

export function actFor<T>(mark: Mark | undefined, work: () => T): T {
  return mark === actingMark() ? work() : inScope({ [ACTING]: mark } as object, work)
}

/** A client that an extension holds follows the one it works for, unless it has a separate router of its own. */
export function markInForce(own: Mark): Mark {
  const acting = actingMark()
  if (acting === undefined) return own
  for (let routing: Routing | undefined = acting.routing; routing !== undefined; routing = routing.replaces) {
    if (routing === own.routing) return acting.routing.markFor(own.prefer ?? acting.prefer)
  }
  return own
}
