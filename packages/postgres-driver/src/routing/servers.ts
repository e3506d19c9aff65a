import type { ConfigRules, Given } from '@readsplit/core'
import { failedToConnect, stated } from '@readsplit/core/connections'
import { type Server, serverGiven } from '@readsplit/core/pooling'
import pg from 'pg'
import { copyOfConfig, type PgConfig, partsIn, replicaConfig } from '../config.ts'
import { PgServerPool } from '../server-pool.ts'
import type { PgPool } from '../types.ts'
import { checkPostgresUrl, writeUrl } from '../url.ts'
import { PgConnection } from './driver-connection.ts'

/** A server's own pool only opens connections. The routing pool counts, times and prepares them, and queues queries. */
const ONLY_OPENS = {
  max: Number.POSITIVE_INFINITY,
  min: 0,
  maxLifetimeSeconds: 0,
  onConnect: undefined,
  verify: undefined,
  log: undefined,
  pipeline: false,
}

export const SERVER_RULES: Omit<ConfigRules<Server<PgConnection>, PgConfig>, 'main'> = {
  derive,
  promote(replica, primary) {
    const { host, port, database } = partsIn(replica)
    const value = writeUrl(stated({ host: host ?? 'localhost', port, database }))
    return { ...derive({ label: 'The new primary', value }, primary), stream: replica.stream }
  },
  open(own, plan) {
    const config = (): PgConfig => ({ ...copyOfConfig(own()), ...ONLY_OPENS })
    const create = (given: PgConfig): PgPool =>
      new pg.Pool(given as pg.PoolConfig).on('error', () => {}) as unknown as PgPool
    const pool = new PgServerPool(plan, { config, create })
    const connect: Server<PgConnection>['connect'] = (onLost) => {
      // An application may change its pool's options, such as the password, at any time.
      const native = Object.assign(pool.native, { options: create(config()).options }) as unknown as pg.Pool
      return native.connect().then(
        (client) => new PgConnection(client, onLost),
        (error) => Promise.reject(failedToConnect(error)),
      )
    }
    return pool.endpoint({ pool, connect })
  },
}

function derive(given: Given, primary: PgConfig): PgConfig {
  const { url, own } = serverGiven(given, 'connectionString')
  const { host, port, database, user, password, ...settings } = own
  if (url !== undefined) checkPostgresUrl(given.label, url)
  const text = url ?? writeUrl({ port: primary.port, ...partsIn(own) })
  // The primary's own way to open a socket leads to the primary.
  const config = { ...replicaConfig({ ...copyOfConfig(primary), stream: undefined }, text, given.ip), ...settings }
  const parts = partsIn(config)
  const inherited = parts.user === partsIn(primary).user ? primary.password : undefined
  const fallback = parts.password === undefined ? (password ?? inherited) : undefined
  return { ...config, password: fallback, Client: withPasswordFunction(config.Client as typeof pg.Client | undefined) }
}

/** A server is given to pg as a URL, and pg lets a URL replace a `password` function, even with nothing. */
function withPasswordFunction(Base = pg.Client): typeof pg.Client {
  return class Client extends Base {
    constructor(options?: pg.ClientConfig | string) {
      super(options)
      const { password } = options as pg.ClientConfig
      if (typeof password === 'function') Object.assign(this, { password })
    }
  }
}
