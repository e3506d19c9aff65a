import { withRequest } from 'readsplit'
import { expect, onTestFinished } from 'vitest'
import { type Server, type ServerKind, startCluster, startProxy, urlAt, waitFor } from '../cluster'
import { openApp } from './app'
import { audit, type Expectations } from './audit'
import { CLIENTS, record } from './matrix'
import { beforeCheck } from './open-clients'
import { PATIENT } from './patience'
import type { App, AppOptions, Servers } from './queries'
import { createLedger, startTraffic } from './traffic'
import { captureWarnings } from './warnings'

/** Waits for a promotion for as long as a busy machine takes over it. */
export const FOLLOWS = { failover: { waitMs: 60_000 } }

export type MovingStage = Awaited<ReturnType<typeof movingStage>>

/** A cluster for one test, since a promotion cannot be undone. */
export async function movingStage(kind: ServerKind) {
  captureWarnings('')
  const cluster = await startCluster(kind, { settings: kind === 'postgres' ? {} : { binlog_format: 'ROW' } })
  onTestFinished(() => cluster.stop())
  await createLedger(cluster)
  const [first, second] = cluster.replicas as [Server, Server]
  return { cluster, old: cluster.primary, first, second }
}

/** An application for each ORM and the pool, `PATIENT` unless the options say otherwise, and closed after the test. */
export async function openApps(servers: Servers, options: AppOptions = {}) {
  const apps: App[] = []
  for (const orm of CLIENTS) {
    const app = await openApp(orm, servers, { ...PATIENT, poolSize: 10, ...options })
    onTestFinished(() => app.close(), 90_000)
    apps.push(app)
  }
  return apps
}

/** Puts each application under traffic, and returns once that flows. */
export async function underTraffic(apps: App[]) {
  const changes = apps.map((app) => record(app, 'primary-changed'))
  const traffic = apps.map(startTraffic)
  beforeCheck(() => traffic.map((each) => each.stop()))
  const flows = (rounds?: number) => Promise.all(traffic.map((each) => each.flows(rounds)))
  await flows()
  return {
    traffic,
    flows,
    /** Each application's `primary-changed` events. */
    changes,
    /** Counts rows, and prints the figures. */
    async audit(expectations: Expectations) {
      await flows()
      await Promise.all(traffic.map((each) => each.stop()))
      const lines = await Promise.all(traffic.map((each) => audit(each, expectations)))
      console.log(lines.join('\n'))
    },
  }
}

export const addressOf = ({ port }: { port: number }) => `127.0.0.1:${port}/app`

export function expectPrimary(apps: App[], server: Server) {
  for (const app of apps) expect(app.router.status().primary.address).toBe(addressOf(server))
}

export async function servesReads(apps: App[], server: Server) {
  for (const app of apps) {
    const isReplica = () => app.router.status().replicas.some(({ address }) => address === addressOf(server))
    const answers = async () => (await withRequest(() => app.port())) === server.port
    await waitFor(async () => (await answers()) && isReplica(), `port ${server.port} to serve ${app.orm} as a replica`)
  }
}

/** One address for the primary, as a DNS name or a virtual IP is. `move` leaves the old one up, read-only. */
export async function movableAddress({ cluster, old, first, second }: MovingStage) {
  const proxy = await startProxy([old.port])
  onTestFinished(() => proxy.close())
  return {
    servers: { kind: cluster.kind, primary: { url: urlAt(old, proxy.port) }, replicas: cluster.replicas },
    async move() {
      await old.setReadOnly(true)
      // PostgreSQL lets a transaction that has begun go on writing.
      const writing = "SELECT 1 FROM pg_stat_activity WHERE usename = 'app' AND xact_start < $1::timestamptz"
      if (cluster.kind === 'postgres') {
        const { now } = (await old.adminQuery('SELECT now()::text AS now'))[0]!
        await waitFor(async () => (await old.adminQuery(writing, [now])).length === 0, 'transactions to end')
      }
      await cluster.sync()
      const at = performance.now()
      await first.promote()
      proxy.retarget([first.port])
      await second.follow(first)
      return { to: first, at }
    },
  }
}

/** The primary is killed under traffic, and a replica promoted. */
export async function survivesCrash(kind: ServerKind) {
  const { cluster, old } = await movingStage(kind)
  const apps = await openApps(cluster, FOLLOWS)
  const run = await underTraffic(apps)
  await old.kill()
  const mayLoseUntil = performance.now()
  const { promoted, at } = await cluster.failOver()
  await run.audit({ moves: [{ to: promoted, at }], mayLoseUntil })
  expectPrimary(apps, promoted)
  for (const changes of run.changes) expect(changes).toMatchObject([{ address: addressOf(promoted) }])
  await servesReads(apps, cluster.replicas.find((replica) => replica !== promoted)!)
}
