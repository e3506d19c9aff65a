import { routerOf, withRequest } from 'readsplit'
import { expect, test } from 'vitest'
import { waitFor } from '../cluster'
import { APP } from '../cluster/accounts'
import { failureOf } from '../support/failure'
import { BOTH_FAMILIES, onServers, uniqueEmail } from '../support/matrix'
import { adapterFor } from '../support/prisma'
import { needs } from '../support/versions'
import { captureWarnings } from '../support/warnings'
import { clientsOn } from './clients'

onServers(
  BOTH_FAMILIES,
  (stage) => {
    const { plain, routed, roleOn } = clientsOn(stage)
    const postgres = stage.dialect === 'postgres'

    /** Runs `work` in a read-only transaction that has begun on the replica and moved to the primary. */
    async function afterMoving(prisma: any, work: (tx: any) => Promise<unknown>, options?: object) {
      await prisma.$connect()
      const moveThenWork = async (tx: any) => {
        expect(routerOf(prisma).status().replicas[0]!.inFlight).toBe(1)
        expect(await roleOn(tx, { forcePrimary: true })).toBe('primary')
        return work(tx)
      }
      return withRequest(() => prisma.$readOnlyTransaction(moveThenWork, options))
    }

    test('a read-only transaction that has moved still ends at its timeout', async () => {
      const prisma = routed()
      const untilRefused = async (tx: any) => {
        await waitFor(() => failureOf(tx.user.count()).then(() => true), 'the timeout')
        return tx.user.count()
      }
      expect(await failureOf(afterMoving(prisma, untilRefused, { timeout: 2000 }))).toMatchObject({ code: 'P2028' })
      expect(routerOf(prisma).status()).toMatchObject({ primary: { inFlight: 0 }, replicas: [{ inFlight: 0 }] })
    })

    test('a read-only transaction that has moved can have nested ones, which stay read-only', async (context) => {
      needs(context, 'Prisma', '7.10', 'nested transactions')
      await afterMoving(routed(), async (tx) => {
        expect(await tx.$transaction((inner: any) => roleOn(inner))).toBe('primary')
        const write = (inner: any) => inner.user.create({ data: { email: uniqueEmail() } })
        expect(await failureOf(tx.$transaction(write))).toMatchObject({ code: 'READSPLIT_READ_ONLY' })
        await failureOf(tx.$transaction((inner: any) => inner.$queryRaw`SELECT absent FROM users`))
        expect(await roleOn(tx)).toBe('primary')
      })
    })

    test.each([
      ['without', {}],
      ['with', { adapter: (url: string) => adapterFor(url) }],
    ])('prepareConnection reaches a client that was connected already, %s the adapter option', async (_, options) => {
      const base = plain()
      await base.user.count()
      const prepareConnection = ({ query }: any) => query(postgres ? "SET app.tenant = 'ann'" : "SET @tenant = 'ann'")
      const prisma = routed({ ...options, prepareConnection }, base)
      const sql = `SELECT ${postgres ? "current_setting('app.tenant', true)" : 'CAST(@tenant AS CHAR(3))'} AS tenant`
      expect(await prisma.$primary().$queryRawUnsafe(sql)).toEqual([{ tenant: 'ann' }])
    })

    test('a write says why when credentials begin to fail later, and is never sent', async () => {
      captureWarnings('')
      let isDown = false
      const credentials = async () => (isDown ? Promise.reject(new Error('The signer is down')) : APP)
      const prisma = routed({ replicas: [], credentials })
      await prisma.user.count()
      isDown = true
      await stage.cluster.primary.terminateConnections()
      const isExplained = ({ message }: Error) => message.includes('The signer is down')
      await waitFor(() => failureOf(prisma.user.count()).then(isExplained), 'the reason')
      const email = uniqueEmail()
      expect(isExplained(await failureOf(prisma.user.create({ data: { email } })))).toBe(true)
      isDown = false
      await waitFor(() => prisma.user.count().then(() => true), 'a new connection')
      expect(await prisma.user.count({ where: { email } })).toBe(0)
    })
  },
  { replicas: 1 },
)
