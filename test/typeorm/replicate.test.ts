import 'reflect-metadata'
import { routerOf, withDatabase, withReadOnly, withRequest } from 'readsplit'
import { replicate } from 'readsplit/typeorm'
import { DataSource, EntityManager, Repository, SelectQueryBuilder } from 'typeorm'
import { describe, expect, test } from 'vitest'
import { Server, User } from '../support/entities'
import { BOTH_FAMILIES, onServers, uniqueEmail } from '../support/matrix'
import { PATIENT } from '../support/patience'
import { dataSourceFor } from '../support/typeorm'
import { rolesDuring, typeormOn } from './stage'

const shapeOf = (...objects: object[]) => objects.map((each) => Object.getOwnPropertyDescriptors(each))

onServers(BOTH_FAMILIES, (stage) => {
  const { roleOf } = stage
  const { plain, start, rawPort, modelPort, portSql } = typeormOn(stage)
  const options = (more: object = {}) => ({
    ...PATIENT,
    replicas: stage.cluster.replicas.map(({ url }) => url),
    ...more,
  })
  const roles = async (db: DataSource) => [await roleOf(rawPort(db)), await roleOf(modelPort(db.manager))]
  const REPLICAS = ['replica', 'replica']
  const PRIMARY = ['primary', 'primary']

  describe.each(['before', 'after'])('replicate %s initialize()', (when) => {
    async function routed<Source extends DataSource>(db: Source, given: object = options()) {
      if (when === 'after') await start(db)
      const result = await replicate(db, given)
      if (when === 'before') await start(db)
      return result
    }

    test('routes that instance, and no other', async () => {
      const [db, control] = [plain(), await start(plain())]
      const classes = [DataSource, EntityManager, Repository, SelectQueryBuilder, db.driver.constructor]
      const before = shapeOf(...classes.map(({ prototype }) => prototype))
      const result = await routed(db)
      expect(result).toBe(db)
      expect([await roles(db), await roles(control)]).toEqual([REPLICAS, PRIMARY])
      expect(await roleOf(result.readOnlyTransaction(modelPort))).toBe('replica')
      expect(await roleOf(db.transaction(modelPort))).toBe('primary')
      expect(await rolesDuring(db, () => db.manager.find(Server, { forcePrimary: true }))).toEqual(['primary'])
      expect(Object.getPrototypeOf(db)).toBe(DataSource.prototype)
      expect(shapeOf(...classes.map(({ prototype }) => prototype))).toEqual(before)
    })

    test('a repository that was handed out earlier reads replicas, its own writes, and a fresh row to save', async () => {
      const db = plain()
      const users = db.getRepository(User)
      await routed(db)
      expect(await rolesDuring(db, () => users.count())).toEqual(['replica'])
      await stage.cluster.pause()
      const email = uniqueEmail()
      const { id } = await withRequest(async () => {
        await users.save({ email })
        return users.findOneByOrFail({ email })
      })
      expect(await withRequest(() => users.existsBy({ email }))).toBe(false)
      expect(await withRequest(() => users.preload({ id }))).toMatchObject({ email })
    })

    test('destroy() stops it, and initialize() starts it again', async () => {
      const [db, control] = [await routed(plain()), await start(plain())]
      await Promise.all([db.destroy(), control.destroy()])
      const messageOf = (on: DataSource) => on.query(portSql).catch(({ message }) => message)
      expect(await messageOf(db)).toBe(await messageOf(control))
      await db.initialize()
      expect(await roles(db)).toEqual(REPLICAS)
    })

    test("takes the replicas of TypeORM's replication block, and stops sending them a request's later reads", async () => {
      const { primary, replicas } = stage.cluster
      const replication = { master: { url: primary.url }, slaves: replicas.map(({ url }) => ({ url })) }
      const [db, control] = [
        await routed(plain({ url: undefined, replication }), PATIENT),
        await start(plain({ url: undefined, replication })),
      ]
      expect(await roles(db)).toEqual(REPLICAS)
      await stage.cluster.pause()
      const seesOwn = ({ manager }: DataSource, email = uniqueEmail()) =>
        withRequest(() => manager.insert(User, { email }).then(() => manager.existsBy(User, { email })))
      expect([await seesOwn(db), await seesOwn(control)]).toEqual([true, false])
      await db.destroy()
      await db.initialize()
      expect(await seesOwn(db)).toBe(true)
    })

    test('fills the result cache from the primary', async () => {
      const db = await routed(plain({ cache: { tableName: `cache_${when}` } }))
      // TypeORM never releases a runner that it makes for this.
      const runner = db.createQueryRunner()
      await db.queryResultCache?.synchronize(runner).finally(() => runner.release())
      const { port } = await withRequest(() => db.manager.findOneOrFail(Server, { where: { id: 1 }, cache: 60_000 }))
      expect(port).toBe(stage.cluster.primary.port)
    })

    test("keeps a subclass's methods, managers and builders", async () => {
      const seen: string[] = []
      class Builder extends SelectQueryBuilder<any> {
        first() {
          return this.getOneOrFail()
        }
      }
      class Manager extends EntityManager {
        override preload(...args: [any, any]): Promise<any> {
          seen.push('preload')
          return super.preload(...args)
        }
      }
      class Custom extends DataSource {
        override query(...args: [string]) {
          seen.push('query')
          return super.query(...args)
        }
        override createEntityManager(runner?: any) {
          return new Manager(this, runner)
        }
        override createQueryBuilder(...args: any[]): any {
          return new Builder(super.createQueryBuilder(...(args as [any, string])))
        }
      }
      const db = await routed(new Custom(plain().options))
      expect(await roles(db)).toEqual(REPLICAS)
      expect(await db.createQueryBuilder(Server, 's').forcePrimary().clone().first()).toMatchObject({
        port: stage.cluster.primary.port,
      })
      expect(await db.createEntityManager().preload(Server, { id: 1 })).toMatchObject({
        port: stage.cluster.primary.port,
      })
      expect(seen).toEqual(['query', 'preload'])
    })

    test.each([
      ['data source', 'earlier'],
      ['data source', 'later'],
      ['driver', 'earlier'],
      ['driver', 'later'],
    ])("a wrapper of the %s's createQueryRunner, added %s, prepares each replica read", async (where, order) => {
      const [set, get] =
        stage.dialect === 'postgres'
          ? ["SET app.tenant = 'a'", "current_setting('app.tenant', true)"]
          : ["SET @tenant = 'a'", '@tenant']
      const db = plain()
      const wrap = (target: any = where === 'driver' ? db.driver : db) => {
        const create = target.createQueryRunner.bind(target)
        target.createQueryRunner = (mode: string) => {
          const runner = create(mode)
          const connect = runner.connect.bind(runner)
          runner.connect = async () => {
            const connection = await connect()
            await (connection.promise?.() ?? connection).query(set)
            return connection
          }
          return runner
        }
      }
      if (order === 'earlier') wrap()
      await routed(db)
      if (order === 'later') wrap()
      const row = await db.createQueryBuilder(Server, 's').select('s.port', 'port').addSelect(get, 'tenant').getRawOne()
      expect(String(row.tenant)).toBe('a')
      // A user variable keeps a MySQL read on the primary.
      expect(await roleOf(stage.dialect === 'postgres' ? Promise.resolve(row.port) : modelPort(db.manager))).toBe(
        'replica',
      )
    })

    test('obeys read-only scopes and named databases', async () => {
      const [other] = stage.cluster.replicas
      const db = await routed(plain(), options({ databases: { other: { primary: other?.url } } }))
      expect(await withDatabase('other', () => db.transaction(rawPort))).toBe(other?.port)
      await expect(withReadOnly(() => db.manager.save(User, { email: uniqueEmail() }))).rejects.toMatchObject({
        code: 'READSPLIT_READ_ONLY',
      })
    })
  })

  test('routes a data source whose initialize() is under way', async () => {
    const db = plain()
    await Promise.all([start(db), replicate(db, options())])
    expect(await roles(db)).toEqual(REPLICAS)
  })

  test('a transaction that is open during the call keeps its connection, and commits', async () => {
    const db = await start(plain())
    const email = uniqueEmail()
    await db.transaction(async (manager) => {
      await manager.insert(User, { email })
      await replicate(db, options())
      expect(await manager.existsBy(User, { email })).toBe(true)
      expect(await roles(db)).toEqual(REPLICAS)
    })
    expect(await db.manager.exists(User, { where: { email }, forcePrimary: true })).toBe(true)
  })

  test('a failed call changes nothing, and can be made again', async () => {
    const db = await start(plain())
    const missing = Object.assign(new URL(stage.cluster.primary.url), { pathname: '/missing' }).href
    const shape = () => shapeOf(db, db.driver, db.manager).map((each) => Reflect.ownKeys(each))
    const before = shape()
    for (const [wrong, message] of [
      [{ maxLag: 1 }, /maxLag/],
      [{ replicas: [undefined] }, /replicas\[0\]/],
      [{ primaryOnly: [class Stranger {}] }, /primaryOnly/],
      [{ databases: { other: { primary: missing } } }, /missing/],
    ] as const) {
      await expect(replicate(db, options(wrong))).rejects.toThrow(message)
      expect(shape()).toEqual(before)
      expect(await roles(db)).toEqual(PRIMARY)
    }
    expect(() => routerOf(db)).toThrow(/routerOf needs/)
    expect(await roles(await replicate(db, options()))).toEqual(REPLICAS)
  })

  test('a data source that is destroyed during the call is routed once it is initialized again', async () => {
    const db = await start(plain())
    await Promise.all([replicate(db, options()), db.destroy()])
    expect(await roles(await db.initialize())).toEqual(REPLICAS)
  })

  test('refuses a second call, even one that overlaps the first', async () => {
    const db = await start(plain())
    const outcomes = await Promise.allSettled([replicate(db, options()), replicate(db, options())])
    expect(outcomes.map(({ status }) => status).sort()).toEqual(['fulfilled', 'rejected'])
    await expect(replicate(db, options())).rejects.toThrow(/already routed/)
    await expect(replicate(dataSourceFor(stage.cluster), options())).rejects.toThrow(/already routed/)
    expect(await roles(db)).toEqual(REPLICAS)
  })

  test('refuses what it cannot route, by name', async () => {
    await expect(replicate(plain().manager as any)).rejects.toThrow(/must be a TypeORM DataSource/)
    await expect(replicate({ ...plain() } as any)).rejects.toThrow(/another copy of typeorm/)
    await expect(replicate(plain({ readReplicas: {} }))).rejects.toThrow(/second argument/)
  })
})
