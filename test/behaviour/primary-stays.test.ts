import { expect, test } from 'vitest'
import { waitFor } from '../cluster'
import { openApp } from '../support/app'
import { onEveryClient, uniqueEmail } from '../support/matrix'
import { FOLLOWS } from '../support/moving-primary'
import { PATIENT } from '../support/patience'
import { captureWarnings } from '../support/warnings'

// With failover on, a primary that has not moved must go on as it would with the plain ORM.
onEveryClient(
  ['postgres'],
  (stage) => {
    async function accountWith(setting?: string) {
      captureWarnings('')
      const name = `role_${uniqueEmail().slice(0, 8)}`
      const { primary } = stage.cluster
      await primary.adminQuery(`CREATE ROLE ${name} LOGIN PASSWORD 'first' IN ROLE app`)
      if (setting !== undefined) await primary.adminQuery(`ALTER ROLE ${name} SET ${setting}`)
      const open = async (password = 'first') => {
        const url = Object.assign(new URL(primary.url), { username: name, password }).href
        const app = await openApp(
          stage.orm,
          { kind: 'postgres', primary: { url }, replicas: [] },
          { ...PATIENT, ...FOLLOWS },
        )
        stage.defer(() => app.close())
        return app
      }
      return { name, open }
    }

    test('open connections go on writing after the password has been changed', async () => {
      const { name, open } = await accountWith()
      const app = await open()
      await app.createUser(uniqueEmail())
      const { primary } = stage.cluster
      await primary.adminQuery(`ALTER ROLE ${name} PASSWORD 'second'`)
      const probes = `SELECT pg_terminate_backend(pid) FROM pg_stat_activity
        WHERE usename = '${name}' AND query LIKE '%readsplit:probe%' AND query LIKE '%pg_current_wal%'`
      await primary.adminQuery(probes)
      await waitFor(async () => {
        await app.createUser(uniqueEmail())
        return app.router.status().primary.lastError?.code === '28P01'
      }, 'the probe to be refused')
      const email = uniqueEmail()
      await app.createUser(email)
      expect(await app.hasUser(email)).toBe(true)
    })

    test('a wrong password fails without a wait for a promotion', async () => {
      const { open } = await accountWith()
      const writing = open('wrong').then((app) => app.createUser(uniqueEmail()))
      await expect(writing).rejects.toThrow(/authentication failed/i)
    })

    test('an account that is read-only by default writes in a transaction that asks to', async () => {
      const app = await (await accountWith('default_transaction_read_only = on')).open()
      const email = uniqueEmail()
      await app.transaction(async (tx) => {
        await tx.query('SET TRANSACTION READ WRITE')
        await tx.createUser(email)
      })
      expect(await app.hasUser(email)).toBe(true)
    })
  },
  { replicas: 0 },
)
