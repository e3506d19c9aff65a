import { AsyncLocalStorage } from 'node:async_hooks'
import { withRequest } from 'readsplit'
import { replicate } from 'readsplit/typeorm'
import type { DataSource } from 'typeorm'
import { beforeAll, beforeEach, describe, expect, test } from 'vitest'
import { NOTES_SCHEMA, READ_NOTES, setTenant, tenantsIn } from '../behaviour/tenant-notes'
import { runScript } from '../support/child'
import { BOTH_FAMILIES, onServers } from '../support/matrix'
import { PATIENT } from '../support/patience'
import { dataSourceFor } from '../support/typeorm'
import { captureWarnings } from '../support/warnings'
import { obtainingItself } from './fixtures/own-connections'
import { MYSQL2, typeormOn } from './stage'

onServers(
  BOTH_FAMILIES,
  (stage) => {
    const { plain, start } = typeormOn(stage)
    const tenants = new AsyncLocalStorage<string>()
    const obtain = obtainingItself(() => setTenant(stage.dialect, tenants.getStore() ?? ''))
    const routing = () => ({ ...PATIENT, replicas: stage.cluster.replicas.map(({ url }) => url) })

    function onPrototype(db: DataSource) {
      const prototype = Object.getPrototypeOf(plain().driver)
      const original = prototype.obtainMasterConnection
      stage.defer(() => Object.assign(prototype, { obtainMasterConnection: original }))
      prototype.obtainMasterConnection = obtain
      return db
    }

    function onInstance(db: DataSource) {
      db.driver.obtainMasterConnection = obtain
      return db
    }

    function inSubclass(db: DataSource) {
      class OwnDriver extends (db.driver.constructor as any) {
        obtainMasterConnection() {
          return obtain.call(this)
        }
      }
      return Object.assign(db, { driver: new (OwnDriver as any)(db) })
    }

    /** Tenants take turns on the pool's connections, and each sees its own row only. */
    async function expectOwnRows(read: () => Promise<any[]>) {
      const asked = Array.from({ length: 20 }, (_, index) => (index % 3 ? 'a' : 'b'))
      const answers = await Promise.all(asked.map((tenant) => tenants.run(tenant, () => withRequest(read))))
      expect(answers.map(tenantsIn)).toEqual(asked)
    }

    beforeAll(async () => {
      await stage.cluster.primary.query(NOTES_SCHEMA[stage.dialect])
      await stage.cluster.sync()
    })
    beforeEach(() => void captureWarnings(''))

    describe.each([
      ['on the driver', onInstance],
      ['in a subclass of the driver', inSubclass],
      ['on the driver’s prototype', onPrototype],
    ])('an obtainMasterConnection %s that goes to the pool itself', (_, replace) => {
      test('sets the tenant of each read on a plain data source', async () => {
        const db = await start(replace(plain()))
        await expectOwnRows(() => db.query(READ_NOTES))
      })

      test('does so after replicate(), in read-only transactions too', async () => {
        const db = await replicate(await start(replace(plain())), routing())
        await expectOwnRows(() => db.query(READ_NOTES))
        await expectOwnRows(() => db.readOnlyTransaction((manager) => manager.query(READ_NOTES)))
      })
    })

    describe.each([
      ['on the driver', onInstance],
      ['on the driver’s prototype', onPrototype],
    ])('such a method %s of a ReplicatedDataSource', (_, replace) => {
      test('sets the tenant when it is there before initialize()', async () => {
        const db = await start(replace(dataSourceFor(stage.cluster, PATIENT)))
        await expectOwnRows(() => db.query(READ_NOTES))
      })

      test('sets the tenant when it comes after replicas have served', async () => {
        const db = await start(dataSourceFor(stage.cluster, PATIENT))
        expect(await stage.roleOf((await withRequest(() => db.query(READ_NOTES)))[0].port)).toBe('replica')
        replace(db)
        await expectOwnRows(() => db.query(READ_NOTES))
      })
    })

    test('such a method sets the tenant when it is on the prototype before readsplit is imported', async () => {
      const settings = {
        options: { type: stage.kind, url: stage.cluster.primary.url, ...MYSQL2 },
        readReplicas: routing(),
        setUp: setTenant(stage.dialect, 'a'),
        read: READ_NOTES,
      }
      const script = new URL('fixtures/patched-first.ts', import.meta.url)
      const { stdout } = await runScript(script, [], { SETTINGS: JSON.stringify(settings) })
      const [control, routed] = JSON.parse(stdout)
      expect(control.map(tenantsIn)).toEqual(Array(6).fill('a'))
      expect(routed.map(tenantsIn)).toEqual(Array(6).fill('a'))
    })
  },
  { replicas: 1 },
)
