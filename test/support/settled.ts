import { AsyncLocalStorage } from 'node:async_hooks'
import {
  type DatabaseStatus,
  type Reason,
  type RouterEvents,
  type RouterHandle,
  withDatabase,
  withoutPinning,
  withPrimary,
} from 'readsplit'
import type { Cluster } from '../cluster'
import { waitFor } from '../cluster/wait-for'
import { forget, type OpenClient, openClients } from './open-clients'

/**
 * These follow from how a client is set up, and not from anything that it still holds. A pool gives 'connection' for a
 * client whose settings cannot be repeated on a replica.
 */
const BY_SET_UP: Reason[] = [
  'connection',
  'connection-setup',
  'default-route',
  'forced-primary',
  'no-replicas',
  'unprovable',
]

const DEMOTED_SQL = {
  postgres: 'SELECT pg_is_in_recovery()::int AS value',
  mysql: "SELECT concat(@@global.read_only) NOT IN ('0', 'OFF') AS value",
}

/** Tells the check's own reads from any that a test has left running. */
const ownRoutes = new AsyncLocalStorage<RouterEvents['route'][]>()

interface Limits {
  /** A cluster that has been healed. Its replicas have to catch up, and its sessions are checked too. */
  healed?: Cluster
  timeoutMs?: number
}

/** Fails unless the open clients come to hold nothing, and their reads outside a request return to a replica. */
export async function expectSettled({ healed, timeoutMs }: Limits = {}) {
  const clients = openClients()
  const until = (what: string, find: () => Finding | Promise<Finding>) => untilNone(what, find, timeoutMs)
  try {
    for (const client of clients) client.giveBack?.()
    for (const client of clients) await until(`${client.name} to hold nothing`, () => heldBy(client))
    if (healed) await until('transactions to end', () => openTransactionsOn(healed))
    for (const client of clients) {
      const router = client.router()
      if (router === undefined || client.isClosed()) continue
      for (const [name] of databasesOf(router).filter(([, database]) => isUsed(database))) {
        const find = () => whyNotOnReplica(client, router, name, healed !== undefined)
        await until(`${client.name} to read on a replica of the database '${name}'`, find)
      }
    }
  } catch (error) {
    // One leak fails one test.
    forget(() => true)
    throw error
  }
  forget((client) => client.isClosed())
}

/** What is wrong, if anything. */
type Finding = string | undefined

function untilNone(what: string, find: () => Finding | Promise<Finding>, timeoutMs?: number) {
  const isClean = async () => {
    const finding = await find()
    if (finding !== undefined) throw new Error(finding)
    return true
  }
  return waitFor(isClean, `${what} after the test`, timeoutMs)
}

function databasesOf(router: RouterHandle): [string, DatabaseStatus][] {
  const status = router.status()
  return [['default', status], ...Object.entries(status.databases)]
}

/** A client that has sent nothing holds no pin, and its addresses may be ones that nothing is meant to connect to. */
const isUsed = ({ primary, replicas }: DatabaseStatus) =>
  [primary, ...replicas].some(({ counts }) => Object.keys(counts).length > 0)

function heldBy(client: OpenClient): Finding {
  const router = client.router()
  const inFlight = (router ? databasesOf(router) : []).flatMap(([database, { primary, replicas }]) =>
    [primary, ...replicas].map((node) => [`in flight on ${node.name} of '${database}'`, node.inFlight] as const),
  )
  const counts = [...inFlight, ...Object.entries((!client.isClosed() && client.poolCounts?.()) || {})]
  const held = counts.filter(([, count]) => count !== 0).map(([what, count]) => `${count} ${what}`)
  return held.join(', ') || undefined
}

async function openTransactionsOn({ primary, replicas }: Cluster): Promise<Finding> {
  const found = await Promise.all(
    [primary, ...replicas].map(async (server) =>
      (await server.idleTransactions()).map((session) => `${session} is idle in a transaction on port ${server.port}`),
    ),
  )
  return found.flat().join(', ') || undefined
}

async function whyNotOnReplica(client: OpenClient, router: RouterHandle, name: string, isHealed: boolean) {
  const status = () => new Map(databasesOf(router)).get(name)!
  // A read that needs the primary would wait for a promotion.
  if (status().noPrimary !== undefined) return undefined
  const { route, failure } = await readOnce(client, router, name)
  // A test may have set its client up to fail, so the route counts and the answer does not.
  if (route === undefined ? failure === undefined : route.role === 'replica') return undefined
  if (route !== undefined && BY_SET_UP.includes(route.reason)) return undefined
  if (!canProveFreshness(status(), isHealed) || (await isDemoted(client, name))) return undefined
  return failure === undefined ? `the read used the primary, for the reason '${route?.reason}'` : `${failure}`
}

/** There is no route for the Prisma client that was extended, which has the router but does not use it. */
async function readOnce(client: OpenClient, router: RouterHandle, database: string) {
  const routes: RouterEvents['route'][] = []
  const note = (route: RouterEvents['route']) => ownRoutes.getStore()?.push(route)
  router.on('route', note)
  const failure: unknown = await ownRoutes
    .run(routes, () => withDatabase(database, () => client.query('SELECT 1')))
    .then(
      () => undefined,
      (error) => error,
    )
  router.off('route', note)
  return { route: routes.at(-1), failure }
}

/**
 * A replica with no measured lag is trusted only after a time window, which is too long to wait for. One that lags may
 * have been left paused, unless its cluster was healed.
 */
function canProveFreshness({ primary, replicas }: DatabaseStatus, isHealed: boolean) {
  const isInReach = (lagMs: number | undefined) => (isHealed ? lagMs !== undefined : lagMs === 0)
  return primary.state !== 'down' && replicas.some(({ state, lagMs }) => state === 'healthy' && isInReach(lagMs))
}

/** The position of a server that has lost its place as primary proves no write, and the status does not show that. */
async function isDemoted(client: OpenClient, database: string) {
  const ask = () => withoutPinning(() => withPrimary(() => client.query(DEMOTED_SQL[client.dialect])))
  const [row] = await withDatabase(database, ask)
  return Number(Object.values(row!)[0]) === 1
}
