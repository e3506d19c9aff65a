import type { ConfigRules } from '@readsplit/core'
import { without } from '@readsplit/core/checks'
import { type Server, serverGiven } from '@readsplit/core/pooling'
import { streamTo } from '../mysql2/probe.ts'
import { Mysql2ServerPool } from '../mysql2/server-pool.ts'
import { checkMysqlUrl, partsOf } from '../url.ts'
import { type Config, driver } from './driver.ts'
import { MysqlConnection } from './driver-connection.ts'

/** A server's own pool only opens connections. The routing pool counts, times and resets them, and formats queries. */
const ONLY_OPENS = { connectionLimit: 0, maxIdle: 0, resetOnRelease: false, queryFormat: undefined }
const PLACE = ['host', 'port', 'socketPath', 'stream']
const SECRETS = ['password', 'password1', 'password2', 'password3', 'passwordSha1']
const HANDSHAKE = ['user', 'database', 'ssl', 'charsetNumber', 'clientFlags']
/** The settings that a lent connection does not pass on to its real ones, since each of those needs its own. */
export const NOT_SHARED = [...PLACE, ...SECRETS, ...HANDSHAKE, 'queryFormat']

export const SERVER_RULES: Omit<ConfigRules<Server<MysqlConnection>, Config>, 'main'> = {
  derive(given, primary) {
    const { url, own: fields } = serverGiven(given, 'uri')
    const own: Config = { ...(url === undefined ? { port: primary.port } : inUrl(given.label, url)), ...fields }
    const isSameUser = own.user === undefined || own.user === primary.user
    const config = { ...without(primary, isSameUser ? PLACE : [...PLACE, ...SECRETS]), ...own }
    return given.ip === undefined ? config : { ...config, stream: streamTo(given.ip, config) }
  },
  promote: (replica, primary) => ({
    ...primary,
    ...Object.fromEntries([...PLACE, 'database'].map((key) => [key, replica[key]])),
  }),
  open(own, plan) {
    const config = (): Config => ({ ...own(), ...ONLY_OPENS })
    const pool = new Mysql2ServerPool(driver, plan, { config })
    const connect: Server<MysqlConnection>['connect'] = (onLost) =>
      new Promise((resolve, reject) => {
        const { native } = pool
        // An application may change its pool's settings, such as the password, at any time.
        native.config.connectionConfig = Object.assign(new driver.ConnectionConfig(config()), { pool: native })
        native.getConnection((error, connection) =>
          error ? reject(error) : resolve(new MysqlConnection(connection as never, pool, onLost)),
        )
      })
    return pool.endpoint({ pool, connect })
  },
}

/** As mysql2 reads it: `uri` gives what the other settings leave out. */
export function withUri({ uri, ...config }: Config): Config {
  const inUri = Object.entries(uri ? driver.ConnectionConfig.parseUrl(String(uri)) : {})
  return { ...config, ...Object.fromEntries(inUri.filter(([key]) => !config[key])) }
}

function inUrl(label: string, text: string): Config {
  const url = checkMysqlUrl(label, text)
  // Only the query string goes to mysql2's parser, which a bare % in a password would upset.
  const settings = driver.ConnectionConfig.parseUrl(`mysql://localhost/${url.search}`)
  return { ...without(settings, ['host', 'database', 'user', 'password']), port: 3306, ...partsOf(url) }
}
