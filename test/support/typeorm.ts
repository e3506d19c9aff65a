import { routerOf } from 'readsplit'
import { ReplicatedDataSource } from 'readsplit/typeorm'
import type { EntityManager } from 'typeorm'
import { entities, Server, User } from './entities'
import type { App, AppOptions, Queries, Servers } from './queries'
import { registerDataSource } from './register'
import { PORT_SQL } from './schema'

/** Not yet initialized. `extra` are further DataSource options. */
export function dataSourceFor(servers: Servers, { poolSize = 5, ...options }: AppOptions = {}, extra: object = {}) {
  const db = new ReplicatedDataSource({
    type: servers.kind as 'postgres',
    url: servers.primary.url,
    entities,
    poolSize,
    readReplicas: { replicas: servers.replicas.map(({ url }) => url), ...options },
    ...extra,
  })
  registerDataSource(db)
  return db
}

function queriesOn(manager: EntityManager, portSql: string): Queries {
  return {
    port: async (options) => (await manager.findOneOrFail(Server, { where: { id: 1 }, ...options })).port,
    rawPort: async () => Number((await manager.query(portSql))[0].port),
    createUser: (email) => manager.save(User, { email }),
    hasUser: (email) => manager.existsBy(User, { email }),
    countUsers: () => manager.count(User),
    renameUser: (email, name) => manager.update(User, { email }, { name }),
    query: (sql, ...parameters) => manager.query(sql, parameters),
  }
}

export async function typeormApp(servers: Servers, options: AppOptions = {}): Promise<App> {
  const client = await dataSourceFor(servers, options).initialize()
  const portSql = PORT_SQL[servers.kind === 'postgres' ? 'postgres' : 'mysql']
  return {
    ...queriesOn(client.manager, portSql),
    orm: 'typeorm',
    client,
    router: routerOf(client),
    transaction: (work) => client.transaction((manager) => work(queriesOn(manager, portSql))),
    readOnlyTransaction: (work, isolationLevel) =>
      client.readOnlyTransaction((manager) => work(queriesOn(manager, portSql)), { isolationLevel }),
    close: async () => (client.isInitialized ? client.destroy() : undefined),
  }
}
