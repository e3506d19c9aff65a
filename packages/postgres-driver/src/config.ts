import { ipOf, pinnedSocket, pinnedStream } from '@readsplit/core/checks'
import { addressAt, stated, type UrlParts } from '@readsplit/core/connections'
import { type PgUrl, readUrl, withInheritedQuery, writeUrl } from './url.ts'

/** What `new pg.Pool()` takes. */
export interface PgConfig {
  readonly connectionString?: string | undefined
  readonly host?: string | undefined
  readonly port?: number | undefined
  readonly database?: string | undefined
  readonly user?: string | undefined
  readonly options?: string | undefined
  readonly [setting: string]: unknown
}

/** A pool hides the password from a plain copy of its options. */
export function copyOfConfig(config: PgConfig): PgConfig {
  return config.password === undefined ? { ...config } : { ...config, password: config.password }
}

function urlIn({ connectionString }: PgConfig): PgUrl | undefined {
  return connectionString ? readUrl(connectionString) : undefined
}

/** Where there is a URL, pg ignores the separate fields. */
export function partsIn(config: PgConfig): UrlParts {
  const { connectionString, host, port, database, user, password } = config
  if (connectionString) return urlIn(config) ?? {}
  return stated({ host, port, database, user, password: typeof password === 'string' ? password : undefined })
}

/** The same, with what pg takes from the environment. */
export function locationOf(config: PgConfig): UrlParts {
  const { PGHOST, PGPORT, PGDATABASE } = process.env
  return { ...stated({ host: PGHOST, port: PGPORT, database: PGDATABASE, ip: ipOf(config) }), ...partsIn(config) }
}

export function addressOf(config: PgConfig): string {
  return addressAt('postgres', locationOf(config))
}

/** The primary's config for the server at `text`, a URL that has been checked, or at its `ip`. No address is inherited. */
export function replicaConfig(primary: PgConfig, text: string, ip?: string): PgConfig {
  const { host, port, database, user, password, ...settings } = primary
  const own = readUrl(text) as PgUrl
  const theirs = partsIn(primary)
  // Another user's password would only hide one from PGPASSWORD or .pgpass.
  const sameUser = own.user === undefined || own.user === theirs.user
  const account = stated({ user: theirs.user, password: sameUser ? theirs.password : '', database: theirs.database })
  const merged = writeUrl({ ...account, ...own, query: withInheritedQuery(own.query, urlIn(primary)) })
  const pinned = ip !== undefined && { stream: pinnedStream(ip, () => pinnedSocket(ip)) }
  return { ...settings, ...pinned, connectionString: merged === writeUrl(own) ? text : merged }
}

/** The two settings that add a start-up option. pg lets a URL's `options` replace the config's, so those move out. */
export function withStartUpOption(config: PgConfig, option: string): Pick<PgConfig, 'connectionString' | 'options'> {
  const url = urlIn(config)
  const inUrl = url?.query.get('options') ?? undefined
  url?.query.delete('options')
  const own = (inUrl ?? config.options) || process.env.PGOPTIONS
  return {
    connectionString: url === undefined || inUrl === undefined ? config.connectionString : writeUrl(url),
    options: own ? `${own} ${option}` : option,
  }
}
