import { Chance } from './chance.ts'
import { hasYetToWrite, RECOVERY_MS, yetToRecover } from './checker/liveness.ts'
import { FAULTS, FAULTS_WITH_FAILOVER } from './faults.ts'
import { LATER, type Token } from './history.ts'
import type { Cluster } from './model/cluster.ts'
import type { Process } from './process.ts'
import { traffic } from './traffic.ts'
import { type Layout, type Outcome, play, type World } from './world.ts'

const POLL_MS = 40

/** Limits are short, so that a short run passes all of them. */
function layoutFor(chance: Chance): Layout {
  return {
    family: chance.pick(['postgres', 'postgres', 'mariadb', 'mysql'] as const),
    replicas: chance.pick([1, 2, 2, 2, 3]),
    skews: Array.from({ length: chance.pick([1, 2, 2, 3]) }, () => chance.pick([0, 40, -29_000, 29_000])),
    options: {
      maxLagMs: chance.pick([120, 200, 400, 5000]),
      probeTimeoutMs: chance.pick([50, 100]),
      stickyMs: chance.pick([50, 200]),
      fallback: chance.oneIn(6) ? 'error' : 'primary',
      afterWrite: chance.oneIn(2) ? 'caught-up' : 'primary',
      strategy: chance.pick(['least-busy', 'round-robin', 'random'] as const),
      consistency: chance.pick(['session', 'session', 'request', 'strong'] as const),
      maxWaitMs: chance.pick([10, 50]),
      failover: chance.oneIn(3) ? { waitMs: chance.pick([80, 1000]), maxWaiting: chance.pick([2, 1000]) } : undefined,
    },
    pool: chance.oneIn(4) ? { limit: chance.pick([1, 2, 2, 3]), idleMs: chance.pick([0, 60, 400]) } : undefined,
    readOnly: chance.oneIn(5) ? chance.pick(['scopes', 'deployment'] as const) : undefined,
    databases: chance.oneIn(12) ? ['other'] : undefined,
  }
}

/** Faults for a time, in one database. */
function scheduleFaults(cluster: Cluster, processes: readonly Process[], ms: number): void {
  const { chance, loop } = cluster
  // Each run has only some kinds of fault, so that those meet each other often.
  const faults = Object.values(cluster.history.options.failover ? FAULTS_WITH_FAILOVER : FAULTS).filter(() =>
    chance.oneIn(3),
  )
  for (let left = faults.length === 0 ? 0 : 2 + chance.below(5); left > 0; left--) {
    loop.after(chance.between(0, ms), () => chance.pick(faults)(cluster, processes))
  }
  for (let left = chance.pick([0, 4, 16]); left > 0; left--) {
    loop.after(chance.between(0, ms), () => cluster.writeOutside())
  }
}

/** Traffic and faults for a time. */
function storm(world: World, tokens: (Token | undefined)[], ms: number): Promise<unknown> {
  for (const cluster of world.clusters) scheduleFaults(cluster, world.processes, ms)
  return traffic(world, tokens, ms)
}

/** Reads until the process has recovered, or has had its time. */
async function recover(process: Process, cluster: Cluster, token: Token | undefined): Promise<void> {
  const { loop, history, replicas } = cluster
  const deadline = Math.max(history.calm!.at, process.stalledUntil) + RECOVERY_MS
  for (let wait = POLL_MS; loop.now() < deadline && yetToRecover(history, process.id) !== undefined; wait *= 1.2) {
    await loop.sleep(Math.min(wait, 200), process)
    if (hasYetToWrite(history, process.id)) await process.request().on(cluster).write()
    const callers = [process.outside, ...replicas.map(() => process.request(token))]
    await Promise.all(callers.map((caller) => caller.on(cluster).read()))
  }
}

function recoverAll(cluster: Cluster, processes: readonly Process[], tokens: (Token | undefined)[]): Promise<unknown> {
  const { chance, loop, history } = cluster
  if (history.reigns.length > 1 || chance.oneIn(2)) cluster.writeOutside()
  // A replica that was ahead has to be seen to move, since a restored primary uses the same GTIDs again.
  if (history.reigns.length > 1) loop.after(RECOVERY_MS / 4, () => cluster.writeOutside())
  // A token whose position a failover has lost keeps its reads on the primary until it expires.
  const isAnyLost = history.writes.some(({ commit }) => (commit?.lostAt ?? LATER) < LATER)
  return Promise.all(processes.map((process) => recover(process, cluster, isAnyLost ? undefined : chance.pick(tokens))))
}

function vary(cluster: Cluster): void {
  const { chance, history } = cluster
  if (history.family === 'postgres' && chance.oneIn(3)) cluster.flushAfter(chance.between(1, 40))
  if (chance.oneIn(2)) for (const server of cluster.servers) server.showsStatistics = true
  for (const { server } of cluster.replicas) server.lagMs = chance.pick([0.1, 2, 15, 60])
}

export function simulate(seed: number): Promise<Outcome> {
  return play(seed, layoutFor(new Chance(~seed)), async (world) => {
    const { clusters, processes } = world
    const { chance, loop, history } = world.cluster
    for (const cluster of clusters) vary(cluster)
    const tokens = [undefined, undefined, undefined]
    const storms = [storm(world, tokens, chance.pick([150, 250, 450]))]
    if (history.options.maxLagMs > 1000 && chance.oneIn(8)) {
      // Long enough for the monitors to sleep, and for a replica to pass the limit meanwhile.
      await loop.sleep(chance.between(3000, 8000))
      storms.push(storm(world, tokens, 200))
    }
    // Faults do not wait for the traffic, which may be stuck on one of them.
    await Promise.race([storms.at(-1), loop.sleep(700)])
    for (const cluster of clusters) cluster.heal()
    await Promise.all(storms)
    await Promise.all(clusters.map((cluster) => recoverAll(cluster, processes, tokens)))
    if (history.options.failover || history.options.maxLagMs < 1000 || !chance.oneIn(8)) return
    for (const cluster of clusters) cluster.history.idleAt = loop.now()
    await loop.sleep(4000)
  })
}
