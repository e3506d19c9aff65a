import type { Given } from '@readsplit/core'
import {
  checkKeys,
  checkPresent,
  invalidReplica,
  ipOf,
  isRecord,
  pinnedSocket,
  pinnedStream,
  without,
} from '@readsplit/core/checks'
import { stated as statedParts, type UrlParts } from '@readsplit/core/connections'
import { checkMysqlUrl, partsOf, streamTo } from '@readsplit/mysql-driver'
import { checkPostgresUrl, readUrl, withInheritedQuery, writeUrl } from '@readsplit/postgres-driver'
import type { Dialect } from 'readsplit'
import { type Driver, type DriverOptions, mysqlConfig, postgresSettingsOf } from './internals.ts'

export const ADDRESS = ['url', 'host', 'port', 'socketPath']
export const ACCOUNT = ['username', 'password', 'database']
/** TypeORM lets `extra` override everything, so the primary's must not be able to redirect a replica to itself. */
export const EXTRA_ADDRESS = ['connectionString', 'uri', 'host', 'port', 'socketPath', 'stream']

/** The keys of a credentials object, and the types that each takes. Numbers often come from the environment as text. */
const TYPES: Record<string, readonly string[]> = {
  url: ['string'],
  host: ['string'],
  port: ['number', 'string'],
  socketPath: ['string'],
  username: ['string'],
  password: ['string', 'function'],
  database: ['string'],
  ssl: ['boolean', 'object', 'string'],
  poolSize: ['number'],
  connectTimeout: ['number'],
  connectTimeoutMS: ['number'],
  applicationName: ['string'],
  extra: ['object'],
}

/** The driver's names, as written in `extra`, for settings that TypeORM has a name of its own for. */
const SHARED_NAMES = {
  host: 'host',
  port: 'port',
  user: 'username',
  password: 'password',
  database: 'database',
  ssl: 'ssl',
}
const DRIVER_NAMES: Record<Dialect, Record<string, string>> = {
  postgres: {
    ...SHARED_NAMES,
    max: 'poolSize',
    connectionTimeoutMillis: 'connectTimeoutMS',
    application_name: 'applicationName',
  },
  mysql: { ...SHARED_NAMES, socketPath: 'socketPath', connectionLimit: 'poolSize', connectTimeout: 'connectTimeout' },
}

/** The driver options for a replica or a named database's primary, taking what it leaves out from `primary`. */
export function serverOptions(driver: Driver, given: Given, primary: DriverOptions, dialect: Dialect): DriverOptions {
  const stated = checkCredentials(given, dialect)
  const own = flatten(driver, stated, dialect)
  // A URL without a port means the default one.
  const notInherited = ['host', 'socketPath', ...(stated.url === undefined ? [] : ['port'])]
  const inherited = without(flatten(driver, primary, dialect), notInherited)
  const extra = { ...without(inherited.extra, EXTRA_ADDRESS), ...own.extra }
  const merged: DriverOptions = { ...inherited, ...own, extra }
  const { ip } = given
  if (ip !== undefined)
    extra.stream =
      dialect === 'postgres' ? pinnedStream(ip, () => pinnedSocket(ip)) : streamTo(ip, { ...merged, ...extra })
  if (dialect === 'mysql') return merged

  const query = queryFor(stated, own, primary)
  if (query.size === 0) return merged
  // Where there is a URL, pg ignores the separate fields, so they all have to be in it.
  if (typeof merged.password !== 'function')
    return { ...merged, url: writeUrl({ ...merged, user: merged.username, query }) }
  // pg replaces a password function with the URL's password, even an empty one, so there can be no URL.
  return { ...merged, extra: { ...extra, ...postgresSettingsOf(driver, query) } }
}

/** The driver options for a promoted replica: its own address, and all else from `primary`. */
export function successorOptions(
  driver: Driver,
  replica: DriverOptions,
  primary: DriverOptions,
  dialect: Dialect,
): DriverOptions {
  const { host, port, socketPath, database } = flatten(driver, replica, dialect)
  const place = {
    host: host || 'localhost',
    port: port ?? (dialect === 'postgres' ? 5432 : 3306),
    socketPath,
    database,
  }
  return serverOptions(driver, { label: 'The new primary', value: place, ip: ipOf(replica.extra) }, primary, dialect)
}

function checkedUrl(label: string, text: string, dialect: Dialect): string {
  if (dialect === 'postgres') checkPostgresUrl(label, text)
  else checkMysqlUrl(label, text)
  return text.trim()
}

function checkCredentials({ label, value }: Given, dialect: Dialect): DriverOptions {
  if (typeof value === 'string') return { url: checkedUrl(label, value, dialect) }
  if (!isRecord(value)) throw invalidReplica(label, 'must be a URL or a credentials object.')
  const stated: DriverOptions = checkKeys(label, value, [...Object.keys(TYPES), 'name', 'weight'])
  const places = ['url', 'host', 'socketPath'].filter((key) => key in stated)
  const place = places.find((key) => stated[key] !== undefined) ?? places[0]
  if (place === undefined) throw invalidReplica(label, 'needs a url or a host.')
  checkPresent({ label: `${label}.${place}`, value: stated[place] })

  const credentials = without(stated, ['name', 'weight'])
  for (const [key, setting] of Object.entries(credentials)) {
    const types = key === 'password' && dialect === 'mysql' ? ['string'] : (TYPES[key] ?? [])
    if (!types.includes(typeof setting))
      throw invalidReplica(`${label}.${key}`, `must be of type ${types.join(' or ')}.`)
  }
  if (credentials.url === undefined) return credentials
  return { ...credentials, url: checkedUrl(`${label}.url`, credentials.url, dialect) }
}

/** A setting can be in a field, in the URL or in `extra`. This puts the one that wins in the field, and nowhere else. */
function flatten(driver: Driver, options: DriverOptions, dialect: Dialect): DriverOptions {
  const names = DRIVER_NAMES[dialect]
  const fields = without(options, ['url'])
  const inExtra = without(Object.fromEntries(Object.entries(names).map(([key, name]) => [name, options.extra?.[key]])))
  const extra = without(options.extra, [...Object.keys(names), 'connectionString', 'uri'])
  if (dialect === 'postgres') return { ...fields, ...inExtra, ...fieldsOf(postgresUrl(options)), extra }
  const uri = URL.parse(options.extra?.uri ?? '')
  return {
    ...fieldsOf(uri ? partsOf(uri) : {}),
    ...fields,
    ...fieldsOf(mysqlUrl(driver, options.url)),
    ...inExtra,
    extra,
  }
}

function postgresUrl(options: DriverOptions): ReturnType<typeof readUrl> {
  const text = options.extra?.connectionString ?? options.url
  return text ? readUrl(text) : undefined
}

/** As TypeORM's own parser reads it, which cannot cope with an IPv6 address, a bare % or an address in the query string. */
function mysqlUrl(driver: Driver, text: string | undefined): UrlParts {
  if (!text) return {}
  const url = URL.parse(text)
  if (url === null || !/@\[|\/\/\[|%(?![\da-f]{2})|[?&]host=/i.test(text))
    return statedParts(mysqlConfig(driver, { url: text }))
  const [host, port] = ['host', 'port'].map((name) => url.searchParams.get(name) ?? undefined)
  return { ...partsOf(url), ...statedParts({ host, port }) }
}

function fieldsOf({ host, port, database, user, password }: UrlParts = {}): DriverOptions {
  return without({ host, port: Number(port) || undefined, database, username: user, password })
}

/** pg also takes settings, such as sslmode, from a URL's query string, where they beat all others. */
function queryFor(stated: DriverOptions, own: DriverOptions, primary: DriverOptions): URLSearchParams {
  const inUrl = postgresUrl(stated)?.query ?? new URLSearchParams()
  const query = withInheritedQuery(inUrl, postgresUrl(primary), own.ssl !== undefined)
  const statedElsewhere = Object.keys(without({ ...own.extra, application_name: own.applicationName }))
  for (const name of statedElsewhere) if (!inUrl.has(name)) query.delete(name)
  return query
}
