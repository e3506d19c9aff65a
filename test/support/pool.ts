import { routerOf, withDatabase, withReplica, withRequest } from 'readsplit'
import { waitFor } from '../cluster/wait-for'
import type { App, AppOptions, Queries, Servers } from './queries'
import { registerMysql2Pool, registerPgPool } from './register'
import { PORT_SQL } from './schema'

type Query = Queries['query']

/** What differs between the two drivers' pools. */
interface Driver {
  pool: any
  query: Query
  checkOut(): Promise<{ query: Query; release(isBroken: boolean): void }>
  beginReadOnly(isolation: string | undefined): string[]
  end(): Promise<void>
}

async function pgDriver(connectionString: string, max: number, readReplicas: object): Promise<Driver> {
  const { ReplicatedPool } = await import('readsplit/pg')
  const pool = new ReplicatedPool({ connectionString, max, readReplicas })
  registerPgPool(pool)
  // As with any pg pool, a lost connection that nobody listens for would end the process.
  pool.on('error', () => {}).on('connect', (client) => client.on('error', () => {}))
  const queryOn =
    (target: any): Query =>
    async (sql, ...parameters) =>
      (await target.query(sql, parameters)).rows
  return {
    pool,
    query: queryOn(pool),
    async checkOut() {
      const client = await pool.connect()
      return { query: queryOn(client), release: (isBroken) => client.release(isBroken) }
    },
    beginReadOnly: (isolation) => [`BEGIN ${isolation ? `ISOLATION LEVEL ${isolation} ` : ''}READ ONLY`],
    end: () => pool.end(),
  }
}

async function mysql2Driver(uri: string, connectionLimit: number, readReplicas: object): Promise<Driver> {
  const { createPool } = await import('readsplit/mysql2')
  const pool = createPool({ uri, connectionLimit, readReplicas })
  registerMysql2Pool(pool)
  const promised = pool.promise()
  const queryOn =
    (target: any): Query =>
    async (sql, ...parameters) =>
      (await target.query(sql, parameters))[0]
  return {
    pool,
    query: queryOn(promised),
    async checkOut() {
      const connection = await promised.getConnection()
      return {
        query: queryOn(connection),
        release: (isBroken) => (isBroken ? connection.destroy() : connection.release()),
      }
    },
    beginReadOnly: (isolation) => [
      ...(isolation ? [`SET TRANSACTION ISOLATION LEVEL ${isolation}`] : []),
      'START TRANSACTION READ ONLY',
    ],
    end: () => promised.end(),
  }
}

function queriesOn(query: Query, dialect: 'postgres' | 'mysql'): Queries {
  const [first, second] = dialect === 'postgres' ? ['$1', '$2'] : ['?', '?']
  return {
    async port(options) {
      const comment = options?.forcePrimary ? '/* readsplit:primary */ ' : ''
      return (await query(`${comment}SELECT port FROM answering_server`))[0].port
    },
    rawPort: async () => Number((await query(PORT_SQL[dialect]))[0].port),
    createUser: (email) => query(`INSERT INTO users (email) VALUES (${first})`, email),
    hasUser: async (email) => (await query(`SELECT id FROM users WHERE email = ${first}`, email)).length > 0,
    countUsers: async () => Number((await query('SELECT count(*) AS n FROM users'))[0].n),
    renameUser: (email, name) => query(`UPDATE users SET name = ${first} WHERE email = ${second}`, name, email),
    query,
  }
}

/** A pool has no step that connects it, so its first read stands in for that, and has the replicas probed. */
export async function poolApp(servers: Servers, options: AppOptions = {}): Promise<App> {
  const app = await unusedPoolApp(servers, options)
  const read = () => withRequest(() => withReplica(() => app.query('SELECT 1')))
  for (const name of ['default', ...Object.keys(options.databases ?? {})]) {
    // Some tests begin with a server down, and what a read then does is theirs to check.
    await withDatabase(name, read).catch(() => {})
  }
  await waitFor(() => {
    const status = app.router.status()
    const replicas = [status, ...Object.values(status.databases)].flatMap((database) => database.replicas)
    return replicas.every(({ state }) => state !== 'unknown')
  }, 'a verdict on each replica')
  return app
}

/** An application with no ORM: the routing pool of pg on PostgreSQL, and that of mysql2 on the others. */
export async function unusedPoolApp(servers: Servers, { poolSize = 5, ...options }: AppOptions = {}): Promise<App> {
  const dialect = servers.kind === 'postgres' ? 'postgres' : 'mysql'
  const routing = { replicas: servers.replicas.map(({ url }) => url), ...options }
  const driver = await (dialect === 'postgres' ? pgDriver : mysql2Driver)(servers.primary.url, poolSize, routing)
  let ended: Promise<void> | undefined

  async function onClient<T>(work: (client: Queries) => Promise<T>, begin: string[] = []) {
    const { query, release } = await driver.checkOut()
    let isBroken = false
    try {
      for (const statement of begin) await query(statement)
      const result = await work(queriesOn(query, dialect))
      if (begin.length > 0) await query('COMMIT')
      return result
    } catch (error) {
      if (begin.length > 0) await query('ROLLBACK').catch(() => (isBroken = true))
      throw error
    } finally {
      release(isBroken)
    }
  }

  return {
    ...queriesOn(driver.query, dialect),
    // So that tests which use both kinds of read cover both ways into a pool.
    rawPort: () => onClient((client) => client.rawPort()),
    orm: 'pool',
    client: driver.pool,
    router: routerOf(driver.pool),
    transaction: (work) => onClient(work, ['BEGIN']),
    readOnlyTransaction: (work, isolation) => onClient(work, driver.beginReadOnly(isolation)),
    close: () => (ended ??= driver.end()),
  }
}
