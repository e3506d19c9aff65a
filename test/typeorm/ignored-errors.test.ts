import { withPrimary, withRequest } from 'readsplit'
import type { DataSource } from 'typeorm'
import { beforeAll, expect, test } from 'vitest'
import { NOTES_SCHEMA, READ_NOTES, tenantsIn } from '../behaviour/tenant-notes'
import { BOTH_FAMILIES, onServers } from '../support/matrix'
import { captureWarnings } from '../support/warnings'
import { idle } from './idle'
import { typeormOn } from './stage'

const SIGN_IN_SCHEMA = {
  postgres: `
    CREATE TABLE visits (tenant text);
    CREATE FUNCTION sign_in() RETURNS text LANGUAGE sql AS $$
      INSERT INTO visits VALUES ('a'); SELECT set_config('app.tenant', 'a', false) $$`,
  mysql: `
    CREATE TABLE visits (tenant VARCHAR(9));
    CREATE FUNCTION sign_in() RETURNS VARCHAR(9) MODIFIES SQL DATA
      BEGIN INSERT INTO visits VALUES ('a'); RETURN @tenant := 'a'; END`,
}
const SIGN_IN = 'SELECT sign_in()'

onServers(
  BOTH_FAMILIES,
  (stage) => {
    const { open } = typeormOn(stage)
    const signIn = (connection: any) => (connection.promise?.() ?? connection).query(SIGN_IN).catch(() => {})

    function wrap(target: any, name: string, around: (inner: any, ...args: any[]) => unknown) {
      const inner = target[name].bind(target)
      target[name] = (...args: any[]) => around(inner, ...args)
    }

    const wrapRunners = (db: DataSource, name: string, around: Parameters<typeof wrap>[2]) =>
      wrap(db, 'createQueryRunner', (create, mode) => {
        const runner = create(mode)
        wrap(runner, name, around)
        return runner
      })

    const signingIn = async (obtain: () => Promise<any>) => {
      const obtained = await obtain()
      await signIn(Array.isArray(obtained) ? obtained[0] : obtained)
      return obtained
    }

    const hooks: Record<string, (db: DataSource) => void> = {
      query: (db) =>
        wrapRunners(db, 'query', async (query, ...args) => {
          await query(SIGN_IN).catch(() => {})
          return query(...args)
        }),
      connect: (db) => wrapRunners(db, 'connect', signingIn),
      obtainMasterConnection: (db) => wrap(db.driver, 'obtainMasterConnection', signingIn),
    }

    beforeAll(async () => {
      await stage.cluster.primary.query(NOTES_SCHEMA[stage.dialect])
      await stage.cluster.primary.query(SIGN_IN_SCHEMA[stage.dialect])
      await stage.cluster.sync()
    })

    test.each(Object.keys(hooks))(
      'a wrapper of %s that writes and ignores its error still sets the tenant',
      async (name) => {
        const warnings = captureWarnings('READSPLIT_CONNECTION_SETUP')
        const db = await open()
        hooks[name]!(db)
        for (let read = 0; read < 3; read++) expect(tenantsIn(await withRequest(() => db.query(READ_NOTES)))).toBe('a')
        expect(warnings).toHaveLength(1)
        await idle(db)
      },
    )

    test('a stream that such a wrapper could not prepare fails, and runs inside withPrimary', async () => {
      const db = await open({ poolSize: 1 })
      hooks.connect!(db)
      const read = async () => (await db.createQueryBuilder().select('tenant').from('notes', 'n').stream()).toArray()
      // A cursor that is closed before pg has sent it would keep the replica's one connection for ever.
      for (let tries = 0; tries < 30; tries++)
        await expect(withRequest(read)).rejects.toMatchObject({ code: 'READSPLIT_READ_ONLY' })
      expect(tenantsIn(await withPrimary(read))).toBe('a')
      await idle(db)
    })
  },
  { replicas: 1 },
)
