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
import { forget, type OpenClient, openClients, takeHolds } from './open-clients'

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

/** What is wrong, if anything. */
type Finding = string | undefined
type Check = [expected: string, find: () => Finding | Promise<Finding>]

/**
 * Fails unless the open clients come to hold nothing, and their reads outside a request return to a replica. The
 * replicas of a `healed` cluster have to catch up, and its sessions are checked too.
 */
export async function expectSettled(healed?: Cluster) {
  try {
    for (const letGo of takeHolds()) letGo()
    for (const [expected, find] of checks(healed)) {
      await waitFor(async () => {
        const finding = await find()
        if (finding !== undefined) throw new Error(finding)
        return true
      }, `${expected} after the test`)
    }
  } catch (error) {
    // One leak fails one test.
    forget(() => true)
    throw error
  }
  forget((client) => client.isClosed())
}

/** All that `expectSettled` would wait for at this moment. */
export async function findLeaks(healed?: Cluster) {
  const findings: Finding[] = []
  for (const [, find] of checks(healed)) findings.push(await find())
  return findings.filter((finding) => finding !== undefined)
}

function* checks(healed: Cluster | undefined): Generator<Check> {
  for (const client of openClients()) yield [`${client.name} to hold nothing`, () => heldBy(client)]
  if (healed) yield ['transactions to end', () => openTransactionsOn(healed)]
  for (const client of openClients()) {
    const router = client.router()
    if (router === undefined || client.isClosed()) continue
    for (const [name] of databasesOf(router).filter(([, database]) => isUsed(database))) {
      const find = () => whyNotOnReplica(client, router, name, healed !== undefined)
      yield [`${client.name} to read on a replica of the database '${name}'`, find]
    }
  }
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
  const route = await routeOfRead(client, router, name)
  if (route === undefined || route.role === 'replica') return undefined
  if (BY_SET_UP.includes(route.reason)) return undefined
  if (!canProveFreshness(status(), isHealed) || (await isDemoted(client, name))) return undefined
  return `the read used the primary, for the reason '${route.reason}'`
}

/** There is none for a client that cannot connect, or for the Prisma client that was extended, which is not routed. */
async function routeOfRead(client: OpenClient, router: RouterHandle, database: string) {
  const routes: RouterEvents['route'][] = []
  const note = (route: RouterEvents['route']) => ownRoutes.getStore()?.push(route)
  router.on('route', note)
  const read = ownRoutes.run(routes, () => withDatabase(database, () => client.query('SELECT 1')))
  const [{ status }] = await Promise.allSettled([read])
  router.off('route', note)
  // A test may have set its client up to fail on every server. Then only the first choice of a server counts.
  return status === 'fulfilled' ? routes.at(-1) : routes.find(({ reason }) => reason !== 'write')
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
