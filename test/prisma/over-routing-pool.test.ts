import { PrismaPg } from '@prisma/adapter-pg'
import { withPrimary, withRequest } from 'readsplit'
import { expect, test } from 'vitest'
import { poolStage } from '../pools/stage'
import { failureOf } from '../support/failure'
import { onServers, uniqueEmail } from '../support/matrix'
import { clientsOn } from './clients'

onServers(
  ['postgres'],
  (stage) => {
    const { plain } = clientsOn(stage)
    const over = (routed: boolean) => {
      const pool = poolStage(stage, routed).open()
      return { pool, prisma: plain({ adapter: new PrismaPg(pool.raw) }) }
    }
    const find = (prisma: any) => prisma.server.findUnique({ where: { id: 1 } })

    /** Prisma sends these as one query, in the scope of only one of them. */
    const inOneTick = (prisma: any) =>
      Promise.all([withRequest(async () => find(prisma)), withPrimary(async () => find(prisma))])

    test('PrismaPg works over a plain pool', async () => {
      const row = { id: 1, port: stage.cluster.primary.port }
      expect(await inOneTick(over(false).prisma)).toEqual([row, row])
    })

    test.each<[string, (prisma: any, email: string) => Promise<unknown>]>([
      ['reads that are batched', inOneTick],
      ['a write', (prisma, email) => prisma.user.create({ data: { email } })],
      ['a transaction', (prisma, email) => prisma.$transaction((tx: any) => tx.user.create({ data: { email } }))],
    ])('PrismaPg over a ReplicatedPool is refused by name for %s, and the pool still serves others', async (_, use) => {
      const { pool, prisma } = over(true)
      const email = uniqueEmail()
      const error = await failureOf(prisma.$connect().then(() => use(prisma, email)))
      expect(error.message).toContain('readsplit/prisma')
      expect(await stage.cluster.primary.query('SELECT id FROM users WHERE email = $1', [email])).toEqual([])
      expect(await withRequest(pool.role)).toBe('replica')
    })
  },
  { replicas: 1 },
)
