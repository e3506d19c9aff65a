import { connect } from 'node:net'
import { expect, onTestFinished, test } from 'vitest'
import { startCluster, startPgBouncer, waitFor } from '../cluster'
import { openApp } from '../support/app'
import { CLIENTS, onEveryClient, uniqueEmail } from '../support/matrix'
import { PATIENT } from '../support/patience'
import type { App } from '../support/queries'
import { createSchema } from '../support/schema'
import { captureWarnings } from '../support/warnings'

// With failover on, a primary that lets nobody else in still takes writes on the connections that are open.

const WRITES = 20
const OPTIONS = { ...PATIENT, failover: { waitMs: 200 } }
/** PgBouncer's default for max_client_conn. */
const MOST_CLIENTS = 100

/** PgBouncer counts a client from its first byte, so it stays full when the probe gives up its place. */
async function fill({ port }: { port: number }) {
  const sockets = Array.from({ length: MOST_CLIENTS }, () => connect(port, '127.0.0.1').on('error', () => {}))
  onTestFinished(() => {
    for (const socket of sockets) socket.destroy()
  })
  await Promise.all(sockets.map((socket) => new Promise((resolve) => socket.write('\0', resolve))))
}

/** A pool that is refused a connection makes the probe open a new one, which is refused too. */
function untilProbeIsRefused(app: App) {
  return waitFor(async () => {
    await Promise.allSettled([1, 2, 3].map(() => app.createUser(uniqueEmail())))
    return app.router.status().primary.lastError
  }, 'the probe to be refused')
}

async function successfulWrites(app: App) {
  let successes = 0
  for (let i = 0; i < WRITES; i++) {
    await app.createUser(uniqueEmail()).then(
      () => successes++,
      () => {},
    )
  }
  return successes
}

onEveryClient(
  ['postgres'],
  (stage) => {
    test("writes go on while the primary's PgBouncer is full", async () => {
      captureWarnings('')
      const bouncer = await startPgBouncer(stage.cluster.primary)
      stage.defer(() => bouncer.stop())
      const app = await openApp(stage.orm, { kind: 'postgres', primary: bouncer, replicas: [] }, OPTIONS)
      stage.defer(() => app.close())
      await app.createUser(uniqueEmail())
      await fill(bouncer)
      await untilProbeIsRefused(app)
      expect(app.router.status().primary.lastError?.code).toBe('08P01')
      expect(await successfulWrites(app)).toBe(WRITES)
    })
  },
  { replicas: 0 },
)

onEveryClient(
  ['mariadb'],
  (stage) => {
    test('writes go on while the account has all the connections that it may', async () => {
      captureWarnings('')
      const { primary } = stage.cluster
      const app = await stage.open({ ...OPTIONS, poolSize: 1 })
      await app.createUser(uniqueEmail())
      const [pooled] = await app.transaction((tx) => tx.query('SELECT CONNECTION_ID() AS id'))
      await primary.adminQuery("ALTER USER 'app'@'%' WITH MAX_USER_CONNECTIONS -1")
      stage.defer(() => primary.adminQuery("ALTER USER 'app'@'%' WITH MAX_USER_CONNECTIONS 0"))
      const others = `SELECT id FROM information_schema.processlist WHERE user = 'app' AND id <> ${pooled.id}`
      for (const { id } of await primary.adminQuery(others)) await primary.adminQuery(`KILL ${id}`)
      await untilProbeIsRefused(app)
      expect(await successfulWrites(app)).toBe(WRITES)
    })
  },
  { replicas: 0 },
)

test('a full PgBouncer in front of a dead primary does not hold up a failover', async () => {
  captureWarnings('')
  const cluster = await startCluster('postgres', { replicas: 1 })
  onTestFinished(() => cluster.stop())
  await createSchema(cluster)
  const bouncer = await startPgBouncer(cluster.primary)
  onTestFinished(() => bouncer.stop())
  const app = await openApp(CLIENTS.at(-1)!, { ...cluster, primary: bouncer }, OPTIONS)
  onTestFinished(() => app.close())
  await app.createUser(uniqueEmail())
  await fill(bouncer)
  await untilProbeIsRefused(app)
  await cluster.primary.kill()
  const { promoted } = await cluster.failOver()
  await waitFor(() => app.router.status().primary.address?.includes(`:${promoted.port}`), 'the successor')
  expect(await successfulWrites(app)).toBe(WRITES)
})
