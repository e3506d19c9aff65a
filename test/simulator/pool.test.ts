import { describe, expect, test } from 'vitest'
import type { Options } from './history.ts'
import { describe as trace } from './trace.ts'
import { DEFAULTS, play, type World } from './world.ts'

describe.each(['postgres', 'mariadb', 'mysql'] as const)('%s', (family) => {
  const stageOf = ({ cluster, processes: [app] }: World) => ({
    cluster,
    loop: cluster.loop,
    history: cluster.history,
    app: app!,
  })

  /** The checker reads its history too. The pool has two clients. */
  function scripted(
    name: string,
    options: Partial<Options>,
    script: (stage: ReturnType<typeof stageOf>) => Promise<void>,
  ) {
    test(name, async () => {
      const layout = {
        family,
        options: { ...DEFAULTS, ...options },
        replicas: 2,
        skews: [0],
        pool: { limit: 2, idleMs: 0 },
      }
      const outcome = await play(1, layout, async (world) => {
        await world.processes[0]!.outside.read()
        await world.cluster.loop.sleep(600)
        await script(stageOf(world))
      })
      expect(outcome.violation && trace(1, outcome)).toBeUndefined()
    })
  }

  scripted(
    'a read passes more waiting writes than the pool has clients, and each of those waits for waitMs',
    { failover: { waitMs: 4000, maxWaiting: 100 } },
    async ({ app, cluster, loop }) => {
      cluster.crash(cluster.leader)
      const writing = Promise.all(Array.from({ length: 6 }, () => app.request().write()))
      await loop.sleep(500)
      const { answer, loan } = await app.request().read()
      expect(answer?.address).toMatch('replica')
      expect(loan!.lentAt - loan!.askedAt).toBeLessThan(1)
      for (const write of await writing) {
        expect(write.error).toBe('READSPLIT_NO_PRIMARY')
        expect(write.endedAt - write.loan!.askedAt).toBeLessThan(4500)
      }
    },
  )

  scripted('a replica reads with the tenant that a procedure set on the primary', {}, async ({ app, loop }) => {
    await app.request().borrow((borrower) => borrower.setTenantByProcedure())
    await loop.sleep(600)
    const { answer } = await app.request().read()
    expect(answer).toMatchObject({ address: expect.stringMatching(/^replica/), tenant: expect.any(String) })
  })

  scripted("a read-only transaction moves for its request's write, with its setting", {}, async ({ app, history }) => {
    const job = app.request()
    await job.borrow(async (borrower) => {
      await borrower.begin('read-only')
      await borrower.setTenant()
      await job.write()
      await borrower.read()
      await borrower.end('COMMIT')
    })
    expect(history.reads.at(-1)!.answer).toMatchObject({ address: 'primary', tenant: expect.any(String) })
  })
})
