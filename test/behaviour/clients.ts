import { describe } from 'vitest'
import { poolStage } from '../pools/stage'
import { clientsOn } from '../prisma/clients'
import { openApp } from '../support/app'
import { User } from '../support/entities'
import { CLIENTS, type OrmStage, type Stage } from '../support/matrix'
import { PATIENT } from '../support/patience'
import type { AppOptions, Queries, Servers } from '../support/queries'
import { typeormOn } from '../typeorm/stage'

export type PlainClient = Pick<Queries, 'query' | 'createUser'>

export interface ClientStage extends OrmStage {
  /** `servers` gives other URLs than the cluster's own. */
  open(options?: AppOptions, servers?: Servers): ReturnType<OrmStage['open']>
}

/** The same tests for each client, on a cluster that also has set-up or tests for no client in particular. */
export function forEachClient(stage: Stage, define: (stage: ClientStage) => void) {
  describe.each(CLIENTS)('%s', (orm) => {
    const open: ClientStage['open'] = async (options, servers = stage.cluster) => {
      const app = await openApp(orm, servers, { ...PATIENT, ...options })
      stage.defer(() => app.close())
      return app
    }
    define(Object.assign(Object.create(stage), { orm, open }))
  })
}

/** The stage's ORM or driver without readsplit, as a control. It has one connection, and is closed after the test. */
export async function openPlain(stage: OrmStage, url = stage.cluster.primary.url): Promise<PlainClient> {
  if (stage.orm === 'prisma') {
    const prisma = clientsOn(stage).plain({ poolSize: 1 }, url)
    return {
      query: async (sql) => prisma.$queryRawUnsafe(sql),
      createUser: async (email) => prisma.user.create({ data: { email } }),
    }
  }
  if (stage.orm === 'typeorm') {
    const { plain, start } = typeormOn(stage)
    const db = await start(plain({ url, poolSize: 1 }))
    return { query: (sql) => db.query(sql), createUser: (email) => db.manager.save(User, { email }) }
  }
  const pool = poolStage(stage, false).open({ size: 1, [stage.kind === 'postgres' ? 'connectionString' : 'uri']: url })
  return {
    query: (sql) => pool.rows(sql),
    createUser: (email) => pool.rows(`INSERT INTO users (email) VALUES ('${email}')`),
  }
}
