import { getToken, withRequest } from 'readsplit'
import { afterAll, beforeAll, expect, test } from 'vitest'
import { examineCluster } from '../../packages/cli/src/doctor/examine.ts'
import { type Cluster, type Server, startCluster, waitFor } from '../cluster'
import { openApp } from '../support/app'
import { CREATE_HEARTBEAT } from '../support/heartbeat'
import { ORMS, onServers, type Stage, uniqueEmail } from '../support/matrix'
import { PATIENT } from '../support/patience'
import type { AppOptions } from '../support/queries'
import { createSchema } from '../support/schema'
import { lookFor, staleReads, untilStrongReadOn } from '../support/strong-reads'
import { captureWarnings } from '../support/warnings'

// A MariaDB primary takes writes, and also replicates from an old server in the same GTID domain, as in a migration.

const READS = 30
/** The primaries' own numbers start here, which leaves the old server room below them. */
const FIRST_OWN_NUMBER = 1000

let old: Cluster
let lastId = 1_000_000
beforeAll(async () => {
  old = await startCluster('mariadb', { replicas: 0 })
  await createSchema(old)
})
afterAll(() => old?.stop())

/** Both servers add users, so the ids leave room for those that the primary counts on from there. */
function insert(email: string) {
  lastId += 1000
  return `INSERT INTO users (id, email) VALUES (${lastId}, '${email}')`
}

const variable = async (server: Server, name: string) => (await server.query(`SELECT @@global.${name} AS v`))[0]!.v
const arrival = (server: Server, email: string) =>
  waitFor(async () => (await server.query('SELECT 1 FROM users WHERE email = ?', [email])).length > 0, 'the row')

function replicateFrom(source: Server) {
  const { username, password } = new URL(source.adminUrl)
  return `CHANGE MASTER TO MASTER_HOST = '127.0.0.1', MASTER_PORT = ${source.port}, MASTER_USER = '${username}',
    MASTER_PASSWORD = '${password}', MASTER_USE_GTID = slave_pos; START SLAVE`
}

function migration(stage: Stage) {
  const primary = () => stage.cluster.primary
  const replica = () => stage.cluster.replicas[0]!

  /** Gives every server a new log, in which the old server's next number is `next`. */
  async function begin(next: number) {
    await replica().adminQuery("STOP SLAVE; RESET MASTER; SET GLOBAL gtid_slave_pos = ''")
    await primary().adminQuery(`STOP SLAVE; RESET MASTER; SET GLOBAL gtid_slave_pos = ''`)
    await old.primary.adminQuery('RESET MASTER')
    await primary().adminQuery(`SET gtid_seq_no = ${FIRST_OWN_NUMBER}; ${insert(uniqueEmail())}`)
    await replica().adminQuery(replicateFrom(primary()))
    await stage.cluster.sync()
    await primary().adminQuery(replicateFrom(old.primary))
    let number = next
    return {
      async importUser() {
        const email = uniqueEmail()
        await old.primary.adminQuery(`SET gtid_seq_no = ${number++}; ${insert(email)}`)
        const gtid = await variable(old.primary, 'gtid_binlog_pos')
        await waitFor(async () => (await variable(primary(), 'gtid_slave_pos')) === gtid, 'the primary to apply it')
        return email
      },
    }
  }

  async function open(options?: AppOptions) {
    const app = await openApp(ORMS.at(-1)!, stage.cluster, { ...PATIENT, maxWaitMs: 20, stickyMs: 1, ...options })
    stage.defer(() => app.close())
    return app
  }

  return { primary, replica, begin, open }
}

const NUMBERS = [
  ['below', 1],
  ['level with', FIRST_OWN_NUMBER],
  ['above', 2 * FIRST_OWN_NUMBER],
] as const

onServers(
  ['mariadb'],
  (stage) => {
    const { primary, replica, begin, open } = migration(stage)

    test.for(NUMBERS)("a replica serves only once it has imports numbered %s the primary's own", async ([, next]) => {
      const warnings = captureWarnings('READSPLIT_DOUBTFUL_REPLICA')
      const { importUser } = await begin(next)
      const app = await open()
      await untilStrongReadOn(app, replica())
      for (let round = 0; round < 2; round++) {
        await replica().pause()
        const email = await importUser()
        expect([await staleReads(app, email, READS), await staleReads(await open(), email, 3)]).toEqual([0, 0])
        await replica().resume()
        await untilStrongReadOn(app, replica())
        await app.createUser(uniqueEmail())
        await untilStrongReadOn(app, replica())
      }
      expect(warnings[0]).toContain('gtid_domain_id')
    })

    test.for(NUMBERS)(
      "no 'strong' read is stale while both servers write, with imports numbered %s",
      async ([, next]) => {
        captureWarnings('')
        const { importUser } = await begin(next)
        const app = await open()
        await untilStrongReadOn(app, replica())
        const writeUser = async () => {
          const email = uniqueEmail()
          await primary().query(insert(email))
          return email
        }
        const client = async (addUser: () => Promise<string>) => {
          for (let i = 0; i < 15; i++) expect(await staleReads(app, await addUser(), 1)).toBe(0)
        }
        await Promise.all([client(importUser), client(writeUser)])
        await untilStrongReadOn(app, replica())
      },
    )

    test.for(['before', 'after'])('a token holds when a lower number is imported %s it is taken', async (when) => {
      captureWarnings('')
      const { importUser } = await begin(1)
      const [writer, reader, email] = [await open(), await open(), uniqueEmail()]
      await untilStrongReadOn(reader, replica())
      await replica().pause()
      const token = await withRequest(async () => {
        await writer.createUser(email)
        if (when === 'before') await importUser()
        return getToken()
      })
      if (when === 'after') await importUser()
      const read = () => withRequest(() => lookFor(reader, email), { token })
      for (let i = 0; i < 5; i++) {
        expect(await read()).toEqual({ found: true, port: primary().port })
        await staleReads(reader, email, 1)
      }
      await replica().resume()
      await waitFor(async () => (await read()).port === replica().port, 'the replica to meet the token')
    })

    test("a replica that follows the old server does not pass for having the primary's own writes", async () => {
      captureWarnings('')
      const { importUser } = await begin(2 * FIRST_OWN_NUMBER)
      const app = await open()
      await arrival(replica(), await importUser())
      await untilStrongReadOn(app, replica())
      await replica().adminQuery(`STOP SLAVE; ${replicateFrom(old.primary)}`)
      const email = uniqueEmail()
      const token = await withRequest(() => app.createUser(email).then(getToken))
      await importUser()
      await arrival(replica(), await importUser())
      const late = await open()
      expect([await staleReads(app, email, 10), await staleReads(late, email, 3)]).toEqual([0, 0])
      expect((await withRequest(() => lookFor(app, email), { token })).found).toBe(true)
      // This replica will never have the row, so their reads cannot return to it.
      await Promise.all([app.close(), late.close()])
    })
  },
  { replicas: 1, settings: { log_slave_updates: 'ON' } },
)

onServers(
  ['mariadb'],
  (stage) => {
    const { primary, replica, begin, open } = migration(stage)
    beforeAll(() => primary().query(CREATE_HEARTBEAT))

    test.for([
      ['below', 1, true],
      ['above', 2 * FIRST_OWN_NUMBER, true],
      ['below', 1, 'heartbeat'],
    ] as const)(
      'without log_slave_updates, no replica serves after an import numbered %s (from %i; positions: %s)',
      async ([, next, positions]) => {
        const warnings = captureWarnings('READSPLIT_DOUBTFUL_REPLICA')
        const { importUser } = await begin(next)
        const app = await open({ positions })
        await untilStrongReadOn(app, replica())
        const email = await importUser()
        await primary().query(insert(uniqueEmail()))
        await stage.cluster.sync()
        const late = await open({ positions })
        expect([await staleReads(app, email, READS), await staleReads(late, email, 3)]).toEqual([0, 0])
        expect(await withRequest(() => lookFor(late, email))).toEqual({ found: true, port: primary().port })
        expect(warnings[0]).toMatch(/Turn on log_slave_updates.*rebuild/)

        const target = (server: Server) => ({
          address: '',
          open: () => ({ query: (sql: string) => server.query(sql), close() {} }),
        })
        const limits = { maxLagMs: 200, timeoutMs: 20_000, heartbeat: positions === 'heartbeat' }
        const { nodes } = await examineCluster('mysql', target(primary()), [target(replica())], limits)
        expect(nodes[1]!.problems).toContainEqual(expect.objectContaining({ code: 'not-logged', severity: 'error' }))

        // The replica still lacks the row when the migration is over.
        await primary().adminQuery('STOP SLAVE')
        expect(await staleReads(app, email, 3)).toBe(0)
      },
    )
  },
  { replicas: 1, settings: { log_slave_updates: 'OFF' } },
)
