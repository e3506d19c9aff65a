import { PrismaMariaDb } from '@prisma/adapter-mariadb'
import { expect, onTestFinished, test, vi } from 'vitest'
import { failureOf } from '../support/failure'
import { BOTH_FAMILIES, onServers } from '../support/matrix'
import { adapterFor } from '../support/prisma'
import { captureWarnings } from '../support/warnings'
import { clientsOn } from './clients'

/** Until the test ends, the listeners of every mariadb pool get connections that lack one name. */
function hideFromListeners(name: string) {
  const { connect } = PrismaMariaDb.prototype
  const spy = vi.spyOn(PrismaMariaDb.prototype, 'connect').mockImplementation(async function (this: PrismaMariaDb) {
    const adapter = await connect.call(this)
    const pool: any = adapter.underlyingDriver()
    const on = pool.on.bind(pool)
    const without = (connection: object) => new Proxy(connection, { has: (real, key) => key !== name && key in real })
    pool.on = (event: string, listener: any) =>
      on(event, event === 'acquire' ? (connection: object) => listener(without(connection)) : listener)
    return adapter
  })
  onTestFinished(() => spy.mockRestore())
}

onServers(
  BOTH_FAMILIES,
  (stage) => {
    const { plain, routed, roleOn } = clientsOn(stage)
    const warningsOfSetUp = () => captureWarnings('READSPLIT_CONNECTION_SETUP')

    if (stage.dialect === 'postgres') {
      test.each([
        ['_extensions', 'isEmpty'],
        ['_engineConfig', 'transactionOptions'],
      ])('a client that lacks %s.%s is refused by name', (owner, name) => {
        const base = plain()
        base[owner] = Object.create(base[owner], { [name]: { value: undefined } })
        expect(() => routed({}, base)).toThrow(`lacks ${owner}.${name}`)
      })

      test.each(['options', 'externalPool'])('reads use the primary if the adapter lacks %s', async (name) => {
        const warnings = warningsOfSetUp()
        const adapter = adapterFor(stage.cluster.primary.url)
        Reflect.deleteProperty(adapter, name)
        expect(await roleOn(routed({}, plain({ adapter })))).toBe('primary')
        expect(warnings).toEqual([expect.stringContaining(`@prisma/adapter-pg lacks ${name}`)])
        expect(await roleOn(routed({ adapter: (url: string) => adapterFor(url) }, plain({ adapter })))).toBe('replica')
      })
      return
    }

    test.each(['socket', 'isValid'])("reads use the primary if the driver's connections lack %s", async (name) => {
      const warnings = warningsOfSetUp()
      hideFromListeners(name)
      const prisma = routed()
      expect([await roleOn(prisma), await roleOn(prisma)]).toEqual(['primary', 'primary'])
      expect(warnings).toContainEqual(expect.stringContaining(`mariadb lacks ${name}`))
    })

    test('nothing runs on a connection that cannot be prepared for want of a name', async () => {
      warningsOfSetUp()
      hideFromListeners('query')
      const error = await failureOf(roleOn(routed({ replicas: [], prepareConnection() {} })))
      expect(error.message).toContain('mariadb lacks query')
    })
  },
  { replicas: 1 },
)
