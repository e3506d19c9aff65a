import { createRouter, ROUTER_HANDLE, type Settings } from '@readsplit/core'
import { checkFunction } from '@readsplit/core/checks'
import { ReadsplitError, type Role, type RouterHandle } from 'readsplit'
import { begin, execute, ROUTED_STEPS } from './dispatch.ts'
import { Endpoints } from './endpoints.ts'
import type { Client } from './internals.ts'
import * as internals from './internals.ts'
import { Models } from './models.ts'
import { followingCaller, ROUTING, type Routing, register, routingIn } from './routing.ts'
import { standInsFor } from './stand-ins.ts'
import { keepWrappers, noteEarlierClients, throughWrapper, withEarlierClients } from './transaction-wrappers.ts'
import { runTransaction } from './transactions.ts'

/**
 * Operations are routed after the last query extension, wherever `readReplicas()` stands among them. So the work is done
 * by the steps in dispatch.ts, and the extension itself only gives the client its `Routing` and its new methods.
 */
export function extend(client: Client, settings: Settings): Client {
  const routing = createRouting(client, settings)
  const { root, router } = routing
  register(routing)
  Object.defineProperty(root, ROUTER_HANDLE, { value: handleOf, configurable: true })
  internals.replaceSteps(root, ROUTED_STEPS)

  const views = { primary: new WeakMap<object, Client>(), replica: new WeakMap<object, Client>() }
  const preferring = (from: Client, prefer: Role): Client => {
    if (!views[prefer].has(from)) {
      // A model method reaches other models through `$parent`, and expects it to lack the last extension.
      const parent = (): Client => (routingOf(from.$parent) ? preferring(from.$parent, prefer) : from.$parent)
      const extension = { client: { [ROUTING]: { ...routingOf(from), prefer } } }
      const view = internals.extendWithFilter(from, extension, standInsFor, parent)
      views[prefer].set(from, keepWrappers(view, from, extended, begin.bind(undefined, view)))
    }
    return views[prefer].get(from)
  }

  const members = {
    [ROUTING]: routing,
    $primary(this: Client): Client {
      return internals.transactionOf(this) === undefined ? preferring(this, 'primary') : this
    },
    $replica(this: Client): Client {
      checkOutsideTransaction(this, '$replica')
      return preferring(this, 'replica')
    },
    async $readOnlyTransaction(this: Client, work: unknown, options: unknown): Promise<unknown> {
      checkFunction("$readOnlyTransaction's first argument", work)
      checkOutsideTransaction(this, '$readOnlyTransaction')
      const { prefer } = followingCaller(routingOf(this) ?? routing)
      return throughWrapper(withEarlierClients(this), work, options, (wrapped, given) =>
        runTransaction({ ...routing, prefer }, this, wrapped, given, 'read-only'),
      )
    },
    $connect: (): Promise<void> => connect(routing, client),
    $disconnect: (): Promise<void> => router.close(() => client.$disconnect()),
  }
  const extended = internals.extendWithFilter(client, { name: 'readsplit', client: members }, standInsFor)
  noteEarlierClients(extended, client)
  if (!routing.followsExtensions) {
    // Prisma reads an extended client through a proxy, and walks each of its results for computed fields.
    const plainClient = internals.withExecute(root, (params) => execute(routing, root, params))
    routing.shortcut = { extensions: internals.extensionsOf(extended), plainClient }
  }
  return extended
}

function createRouting(client: Client, settings: Settings): Routing {
  internals.checkInternals(client)
  const { provider, dialect, dataModel } = internals.partsOf(client)
  if (dialect === undefined) {
    const message = `The Prisma provider "${provider}" is not supported. Use postgresql or mysql.`
    throw new ReadsplitError('READSPLIT_UNSUPPORTED_DATABASE', message)
  }
  const root = internals.rootOf(client)
  const router = createRouter(new Endpoints(root, dialect, settings.adapter), settings)
  const models = new Models(dataModel)
  router.models.resolve(models.all, () => undefined)
  const original = internals.originalStepsOf(root)
  const followsExtensions = !internals.extensionsOf(client).isEmpty()
  return { router, models, root, original, mode: 'extended', replaces: routingOf(client), followsExtensions }
}

/** `parent` is the client that was extended, whose own `$connect` may be another extension's. */
async function connect({ router, root }: Routing, parent: Client): Promise<void> {
  const { databases, readOnly, failover } = router.settings
  const started = router.start(({ client }) => client.$connect())
  // The configured primary may have lost its place, and be down.
  if (failover !== undefined) await started
  const { client: main } = router.primaryOf()
  const primaries = [main === root ? parent : main, ...databases.map(({ name }) => router.primaryOf(name).client)]
  await Promise.all([...(readOnly === undefined ? primaries : []).map((client) => client.$connect()), started])
}

function routingOf(client: Client): Routing | undefined {
  return routingIn(internals.extensionsOf(client))
}

function handleOf(this: Client): RouterHandle | undefined {
  return routingOf(this)?.router.handle
}

function checkOutsideTransaction(client: Client, method: string): void {
  if (internals.transactionOf(client) === undefined) return
  throw new ReadsplitError(
    'READSPLIT_IN_TRANSACTION',
    `Cannot use ${method} inside of a transaction, which runs on one connection. Call it on the outer client.`,
  )
}
