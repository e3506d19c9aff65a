import { randomUUID } from 'node:crypto'
import type { RouterEvents } from 'readsplit'
import { afterAll, afterEach, beforeAll, describe } from 'vitest'
import type { Cluster, ClusterOptions, Server, ServerKind } from '../cluster'
import { openApp } from './app'
import { PATIENT } from './patience'
import type { App, AppOptions, OrmName } from './queries'
import { expectSettled } from './settled'
import { borrowCluster, type Loan } from './shared-cluster'

export const BOTH_FAMILIES: ServerKind[] = ['postgres', 'mariadb']
export const ALL_SERVERS: ServerKind[] = ['postgres', 'mariadb', 'mysql']
const ONLY_ORM = process.env.READSPLIT_TEST_ORM as OrmName | undefined
export const ORMS: OrmName[] = ONLY_ORM ? [ONLY_ORM] : ['prisma', 'typeorm']
export const CLIENTS: OrmName[] = ONLY_ORM ? [ONLY_ORM] : [...ORMS, 'pool']

export interface Stage {
  kind: ServerKind
  dialect: 'postgres' | 'mysql'
  /** Available inside tests and hooks. It has the schema, and is healed after each test. */
  readonly cluster: Cluster
  /** The role of the server on that port. */
  roleOf(port: number | Promise<number>): Promise<'primary' | 'replica'>
  /** How many connections the application's account has to that server. */
  connectionsTo(server: Server): Promise<number>
  /** How many statements are inside a sleep function on that server. */
  sleepersOn(server: Server): Promise<number>
  /** Runs after the test, latest first, once the cluster has been healed and the clients have settled. */
  defer(cleanUp: () => unknown): void
}

export interface OrmStage extends Stage {
  orm: OrmName
  /** An application on the cluster, `PATIENT` unless the options say otherwise, and closed after the test. */
  open(options?: AppOptions): Promise<App>
}

/** One cluster for each kind of server. With no `options`, it may be one that earlier tests have used, made as new. */
export function onServers(kinds: ServerKind[], define: (stage: Stage) => void, options?: ClusterOptions) {
  describe.each(kinds)('%s', (kind) => {
    let loan: Loan | undefined
    let cluster: Cluster
    const cleanUps: (() => unknown)[] = []
    const countSessions = async (server: Server, onPostgres: string, onMysql: string) => {
      const sessions =
        kind === 'postgres' ? `pg_stat_activity WHERE ${onPostgres}` : `information_schema.processlist WHERE ${onMysql}`
      return (await server.adminQuery(`SELECT 1 FROM ${sessions}`)).length
    }
    beforeAll(async () => {
      loan = await borrowCluster(kind, options)
      cluster = loan.cluster
    })
    afterEach(async () => {
      await cluster.heal()
      try {
        await expectSettled(cluster)
      } finally {
        for (const cleanUp of cleanUps.splice(0).reverse()) await cleanUp()
      }
    })
    afterAll(() => loan?.giveBack())
    define({
      kind,
      dialect: kind === 'postgres' ? 'postgres' : 'mysql',
      get cluster() {
        return cluster
      },
      async roleOf(answer) {
        const port = await answer
        if (port === cluster.primary.port) return 'primary'
        if (cluster.replicas.some((replica) => replica.port === port)) return 'replica'
        throw new Error(`No server of this cluster has the port ${port}`)
      },
      connectionsTo: (server) => countSessions(server, "usename = 'app'", "user = 'app'"),
      sleepersOn: (server) => countSessions(server, "wait_event = 'PgSleep'", "state = 'User sleep'"),
      defer: (cleanUp) => void cleanUps.push(cleanUp),
    })
  })
}

const onEach =
  (orms: OrmName[]) => (kinds: ServerKind[], define: (stage: OrmStage) => void, options?: ClusterOptions) => {
    const forOrms = (stage: Stage) => {
      describe.each(orms)('%s', (orm) => {
        const open = async (appOptions?: AppOptions) => {
          const app = await openApp(orm, stage.cluster, { ...PATIENT, ...appOptions })
          stage.defer(() => app.close())
          return app
        }
        define(Object.assign(Object.create(stage), { orm, open }))
      })
    }
    onServers(kinds, forOrms, options)
  }

/** The same tests for each ORM on each kind of server. */
export const onEveryOrm = onEach(ORMS)

/** For the server's routing pool too: that of pg, or that of mysql2. */
export const onEveryClient = onEach(CLIENTS)

export function uniqueEmail() {
  return `${randomUUID()}@example.com`
}

/** A list that fills with a router's events of one kind. */
export function record<Name extends keyof RouterEvents>(app: Pick<App, 'router'>, name: Name) {
  const events: RouterEvents[Name][] = []
  app.router.on(name, (event) => void events.push(event))
  return events
}
