import { withRequest } from 'readsplit'
import { replicate } from 'readsplit/typeorm'
import { type DataSource, QueryBuilder, SelectQueryBuilder } from 'typeorm'
import { expect, test } from 'vitest'
import { BOTH_FAMILIES, onServers } from '../support/matrix'
import { PATIENT } from '../support/patience'
import { captureWarnings } from '../support/warnings'
import { typeormOn } from './stage'

onServers(
  BOTH_FAMILIES,
  (stage) => {
    const { plain, start, rawPort, modelPort } = typeormOn(stage)

    /** Takes a method away, as a later version of TypeORM might, until the result is called or the test ends. */
    function remove(name: string, ...prototypes: object[]) {
      const saved = prototypes.map((each) => [each, Object.getOwnPropertyDescriptor(each, name)!] as const)
      const restore = () => {
        for (const [each, descriptor] of saved) Object.defineProperty(each, name, descriptor)
      }
      stage.defer(restore)
      for (const each of prototypes) Reflect.deleteProperty(each, name)
      return restore
    }

    async function expectPrimaryOnly(db: DataSource, name: string, afterSetUp = () => {}) {
      const warnings = captureWarnings('READSPLIT_CONNECTION_SETUP')
      const routed = await replicate(db, { ...PATIENT, replicas: stage.cluster.replicas.map(({ url }) => url) })
      afterSetUp()
      const reads = [() => rawPort(db), () => modelPort(db.manager), () => routed.readOnlyTransaction(rawPort)]
      for (const read of reads) expect(await stage.roleOf(withRequest(read))).toBe('primary')
      expect(warnings).toEqual([expect.stringContaining(`lacks ${name}`)])
    }

    test("without the driver's method for a pool's settings, reads use the primary, with a warning", async () => {
      const db = await start(plain())
      const name = stage.dialect === 'postgres' ? 'createPool' : 'createConnectionOptions'
      remove(name, Object.getPrototypeOf(db.driver))
      await expectPrimaryOnly(db, name)
    })

    test("without the builders' method for getting a runner, reads use the primary, with a warning", async () => {
      const db = await start(plain())
      const restore = remove('obtainQueryRunner', SelectQueryBuilder.prototype, QueryBuilder.prototype)
      await expectPrimaryOnly(db, 'obtainQueryRunner', restore)
    })
  },
  { replicas: 1 },
)
