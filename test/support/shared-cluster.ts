import { setTimeout as sleep } from 'node:timers/promises'
import { isDeepStrictEqual } from 'node:util'
import { type Cluster, type ClusterOptions, type ServerKind, startCluster, waitFor } from '../cluster'
import { mysqlReset } from '../cluster/mysql/reset'
import { postgresReset } from '../cluster/postgres/reset'
import { createSchema } from './schema'

/** A new cluster does as well as a reset one, so running out of time costs nothing else. */
const SESSIONS_MS = 500
const RESET_MS = 10_000

export interface Loan {
  cluster: Cluster
  giveBack(): Promise<void>
}

interface Kept {
  cluster: Cluster
  /** Its servers' state when it was new. */
  pristine: unknown
}

/** These run until the process ends, which stops them. */
const idle = new Map<ServerKind, Kept>()

const resetOf = (kind: ServerKind) => (kind === 'postgres' ? postgresReset : mysqlReset(kind))
const serversOf = ({ primary, replicas }: Cluster) => [primary, ...replicas]
const stateOf = (cluster: Cluster) => Promise.all(serversOf(cluster).map(resetOf(cluster.kind).stateOf))

/** A cluster with the schema and no rows. With no `options`, it is the last one given back, if that can be made as new. */
export async function borrowCluster(kind: ServerKind, options?: ClusterOptions): Promise<Loan> {
  if (options !== undefined) {
    const cluster = await startWithSchema(kind, options)
    return { cluster, giveBack: () => cluster.stop() }
  }
  const kept = (await takeIdle(kind)) ?? (await startNew(kind))
  return {
    cluster: kept.cluster,
    async giveBack() {
      if (idle.has(kind)) await kept.cluster.stop()
      else idle.set(kind, kept)
    },
  }
}

async function startWithSchema(kind: ServerKind, options?: ClusterOptions) {
  const cluster = await startCluster(kind, options)
  await createSchema(cluster)
  return cluster
}

async function startNew(kind: ServerKind): Promise<Kept> {
  const cluster = await startWithSchema(kind)
  return { cluster, pristine: await stateOf(cluster) }
}

async function takeIdle(kind: ServerKind): Promise<Kept | undefined> {
  const kept = idle.get(kind)
  if (kept === undefined) return undefined
  idle.delete(kind)
  const timeout = sleep(RESET_MS, false, { ref: false })
  if (await Promise.race([becomesPristine(kept).catch(() => false), timeout])) return kept
  await kept.cluster.stop()
  return undefined
}

/** Only databases and accounts are reset. Any other change, such as a promotion or a setting, shows in the comparison. */
async function becomesPristine({ cluster, pristine }: Kept) {
  const { otherSessions, wipe } = resetOf(cluster.kind)
  await cluster.heal()
  // A client that is still open could connect again, and disturb the next tests.
  const isDeserted = async () => (await Promise.all(serversOf(cluster).map(otherSessions))).flat().length === 0
  await waitFor(isDeserted, 'sessions to end', SESSIONS_MS)
  await wipe(cluster.primary)
  // A replica refuses connections between replaying the end of the old database and the start of the new one.
  await waitFor(() => cluster.sync().then(() => true), 'the replicas to have the new database', RESET_MS)
  await createSchema(cluster)
  return isDeepStrictEqual(await stateOf(cluster), pristine)
}
