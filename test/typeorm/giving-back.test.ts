import { withPrimary, withRequest } from 'readsplit'
import { expect, test } from 'vitest'
import { Server, User } from '../support/entities'
import { BOTH_FAMILIES, onServers, uniqueEmail } from '../support/matrix'
import { idle } from './idle'
import { typeormOn } from './stage'

onServers(
  BOTH_FAMILIES,
  (stage) => {
    const { roleOf } = stage
    const { open, modelPort } = typeormOn(stage)

    test.each(['has only begun', 'has written'])(
      'a runner whose connection is destroyed in a transaction that %s gives everything back',
      async (progress) => {
        const db = await open({ poolSize: 1 })
        const email = uniqueEmail()
        const runner = db.createQueryRunner()
        const connection = await runner.connect()
        await runner.startTransaction()
        if (progress === 'has written') await runner.manager.insert(User, { email })
        if (stage.dialect === 'postgres') await connection.end()
        else connection.destroy()
        await runner.release()
        await idle(db)
        expect(await withPrimary(() => db.manager.existsBy(User, { email }))).toBe(false)
        expect(await roleOf(withRequest(() => modelPort(db.manager)))).toBe('replica')
      },
    )

    test('destroy() ends a read-only transaction that is on the primary and has not read yet', async () => {
      const db = await open({ replicas: [] })
      await expect(db.readOnlyTransaction(() => db.destroy())).rejects.toThrow()
      expect(db.isInitialized).toBe(false)
    })

    test.each([
      ['replica', false],
      ['primary', true],
    ])('a stream can be the first read of a read-only transaction on the %s', async (role, force) => {
      const db = await open({ poolSize: 1 })
      const [row] = await db.readOnlyTransaction(async (manager) => {
        const builder = manager.createQueryBuilder(Server, 's').select('s.port', 'port').forcePrimary(force)
        return (await builder.stream()).toArray()
      })
      expect(await roleOf(Number(row.port))).toBe(role)
      await idle(db)
    })

    test('a connection that a wrapper of release() fails to clean is not lent again', async () => {
      const db = await open({ poolSize: 1, replicas: [] })
      const create = db.createQueryRunner.bind(db)
      db.createQueryRunner = (mode) =>
        Object.assign(create(mode), { release: () => Promise.reject(new Error('dirty')) })
      const seen = new Set<unknown>()
      db.subscribers.push({
        beforeQuery: ({ queryRunner }) => void queryRunner.connect().then((each) => seen.add(each)),
      })
      for (let read = 0; read < 2; read++) await expect(db.query('SELECT 1')).rejects.toThrow('dirty')
      expect(seen.size).toBe(2)
      await idle(db)
    })
  },
  { replicas: 1 },
)
