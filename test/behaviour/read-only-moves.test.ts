import { AsyncResource } from 'node:async_hooks'
import { withPrimary, withRequest } from 'readsplit'
import { beforeEach, expect, test } from 'vitest'
import { waitFor } from '../cluster'
import { failureOf } from '../support/failure'
import { BOTH_FAMILIES, onEveryClient, uniqueEmail } from '../support/matrix'
import type { App, Queries } from '../support/queries'
import { captureWarnings } from '../support/warnings'

const PORT = 'SELECT port FROM answering_server'

onEveryClient(
  BOTH_FAMILIES,
  (stage) => {
    const postgres = stage.dialect === 'postgres'
    const replica = () => stage.cluster.replicas[0]!
    const portOf = async (rows: Promise<any>) => Number((await rows)[0].port)
    const LEFT_OPEN = postgres
      ? "SELECT 1 FROM pg_stat_activity WHERE usename = 'app' AND state LIKE 'idle in transaction%'"
      : 'SELECT 1 FROM information_schema.innodb_trx WHERE trx_is_read_only'
    beforeEach(() => void captureWarnings(''))

    /** Runs a read-only transaction whose first read gives a port. All of it has to run on `role`, with its setting. */
    async function expectRunsOn(role: string, app: App, firstRead: (tx: Queries) => Promise<number>) {
      await app.readOnlyTransaction(async (tx) => {
        if (postgres) await tx.query("SET LOCAL app.tenant = 'a'")
        expect([await stage.roleOf(firstRead(tx)), await stage.roleOf(tx.port())]).toEqual([role, role])
        const state = postgres
          ? "SELECT current_setting('app.tenant') = 'a' AND current_setting('transaction_read_only') = 'on' AS holds"
          : 'SELECT @@in_transaction AS holds'
        expect(Number((await tx.query(state))[0].holds)).toBe(1)
      })
    }

    async function expectMoves(app: App, firstRead: (tx: Queries) => Promise<number>) {
      await withRequest(() => expectRunsOn('primary', app, firstRead))
      await stage.cluster.heal()
      const offloaded = async () => {
        const port = await withRequest(() => portOf(app.query(`${PORT} WHERE NOT EXISTS (SELECT 1 FROM posts)`)))
        return port === replica().port
      }
      // MariaDB lists a transaction only once it has read a table, which this read does on the same connection.
      await waitFor(offloaded, 'reads to return to the replica')
      await waitFor(async () => (await replica().adminQuery(LEFT_OPEN)).length === 0, 'no open transaction', 5000)
      expect(app.router.status().replicas[0]!.inFlight).toBe(0)
    }

    test('a read-only transaction whose first read is an ordinary one runs on a replica', async () => {
      const app = await stage.open({ primaryOnly: ['settings'] })
      await withRequest(() => expectRunsOn('replica', app, (tx) => tx.port()))
    })

    test.each<[string, (tx: Queries) => Promise<number>]>([
      ['names a primaryOnly table', (tx) => portOf(tx.query(`${PORT} WHERE NOT EXISTS (SELECT 1 FROM settings)`))],
      ['is inside withPrimary', (tx) => withPrimary(() => tx.port())],
      ['has the comment', (tx) => portOf(tx.query(`/* readsplit:primary */ ${PORT}`))],
      ['has forcePrimary', (tx) => tx.port({ forcePrimary: true })],
    ])('it moves to the primary when its first read %s', async (_, firstRead) => {
      await expectMoves(await stage.open({ primaryOnly: ['settings'] }), firstRead)
    })

    const NAMED_BY_PARAMETER = [
      ['SELECT set_config($1, $2, true)', (name) => [name, 'a']],
      [
        'SELECT set_config(e->>0, e->>1, true) FROM json_array_elements($1::text::json) e',
        (name) => [`[["${name}","a"]]`],
      ],
    ] as const

    test.each(postgres ? NAMED_BY_PARAMETER : [])('a read-only deployment lets %s through', async (sql, parameters) => {
      const app = await stage.open({ readOnly: true })
      const seen = await app.transaction(async (tx) => {
        await tx.query(sql, ...parameters('app.tenant'))
        return [await tx.query("SELECT current_setting('app.tenant') AS tenant"), await stage.roleOf(tx.port())]
      })
      expect(seen).toEqual([[{ tenant: 'a' }], 'replica'])
      const lifting = app.transaction((tx) => tx.query(sql, ...parameters('transaction_read_only')))
      expect((await failureOf(lifting)).code).toBe('READSPLIT_READ_ONLY')
    })

    test('it moves when its request has written since it began', async () => {
      const app = await stage.open()
      const email = uniqueEmail()
      await stage.cluster.pause()
      await withRequest(() => {
        const writeOutside = AsyncResource.bind(() => app.createUser(email))
        return expectRunsOn('primary', app, async (tx) => {
          await writeOutside()
          expect(await tx.hasUser(email)).toBe(true)
          return tx.port()
        })
      })
      await waitFor(async () => (await replica().adminQuery(LEFT_OPEN)).length === 0, 'no open transaction', 5000)
    })

    test('it moves when the replica lacks the table of its first read', async () => {
      const app = await stage.open()
      const table = `recent_${stage.orm}`
      await stage.cluster.pause()
      await stage.cluster.primary.query(`CREATE TABLE ${table} AS SELECT 1 AS n`)
      await expectMoves(app, (tx) => portOf(tx.query(`SELECT port FROM answering_server, ${table}`)))
    })

    test.each(['kill', 'terminateConnections'] as const)('it goes on after %s() of its replica', async (fault) => {
      const app = await stage.open()
      await withRequest(() =>
        app.readOnlyTransaction(async (tx) => {
          if (postgres) await tx.query("SET LOCAL app.tenant = 'a'")
          await replica()[fault]()
          const role = await stage.roleOf(tx.port())
          // A replica that is still up may rightly be used again, on a new connection.
          expect(fault === 'kill' ? ['primary'] : ['primary', 'replica']).toContain(role)
          expect(await stage.roleOf(tx.rawPort())).toBe(role)
          if (postgres) expect(await tx.query("SELECT current_setting('app.tenant') AS t")).toEqual([{ t: 'a' }])
        }),
      )
      expect(app.router.status().replicas[0]!.inFlight).toBe(0)
    })

    test('it does not move after its first read, since it would lose its snapshot', async () => {
      const app = await stage.open()
      const outcome = app.readOnlyTransaction(
        async (tx) => {
          expect(await stage.roleOf(tx.port())).toBe('replica')
          await replica().terminateConnections()
          return tx.port()
        },
        postgres ? 'REPEATABLE READ' : undefined,
      )
      expect((await failureOf(outcome)).name).not.toBe('AssertionError')
    })

    if (!postgres) return

    test.each([
      'SET TRANSACTION ISOLATION LEVEL SERIALIZABLE',
      'set transaction isolation level serializable, deferrable',
      "SET LOCAL transaction_isolation = 'serializable'",
    ])('it moves on %s, which a standby refuses', async (sql) => {
      await expectMoves(await stage.open(), async (tx) => {
        await tx.query(sql)
        expect(await tx.query("SELECT current_setting('transaction_isolation') AS level")).toEqual([
          { level: 'serializable' },
        ])
        return tx.port()
      })
    })

    test('a level that a standby has is set there', async () => {
      await expectRunsOn('replica', await stage.open(), async (tx) => {
        await tx.query('SET TRANSACTION ISOLATION LEVEL REPEATABLE READ')
        return tx.port()
      })
    })
  },
  { replicas: 1 },
)
