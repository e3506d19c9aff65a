// A URL goes to pg as it was given, unless something has to be added to it. pg's parser cannot be reached through
// Prisma's adapter, so taking a URL apart is done here, and a property test holds that to what pg does.
import { checkUrl, decoded, isSplitInPassword, stated, type UrlParts } from '@readsplit/core/connections'

export interface PgUrl extends UrlParts {
  /** Every other setting. */
  readonly query: URLSearchParams
}

const NO_HOST = 'no-host.invalid'
const NOT_INHERITED = ['hostaddr', 'db', 'dbname', 'target_session_attrs']

const isTls = (name: string): boolean => name.startsWith('ssl') || name === 'uselibpqcompat'

/** pg escapes the whole text if any of it needs that, and then takes back the escapes that are two digits. */
function escaped(text: string): string {
  return / |%(?:[^\da-f]|[\da-f][^\da-f])/i.test(text) ? encodeURI(text).replace(/%25(?=\d\d)/g, '%') : text
}

/** `undefined` for a text that is no URL, or whose password has spilled into its other parts. */
export function readUrl(text: string): PgUrl | undefined {
  if (text.startsWith('/')) {
    const [host, database] = text.split(' ')
    return { ...stated({ host, database }), query: new URLSearchParams() }
  }
  const url = URL.parse(escaped(text)) ?? URL.parse(escaped(text).replace('@/', `@${NO_HOST}/`))
  if (url === null || isSplitInPassword(url) || !url.pathname.match(/^(\/|$)/)) return undefined
  // The last of a name counts.
  const { host, port, user, password, ...others } = Object.fromEntries(url.searchParams)
  const account = { user: user || decoded(url.username), password: password || decoded(url.password) }
  if (url.protocol === 'socket:') {
    const { db, encoding, ...rest } = others
    const query = new URLSearchParams({ ...rest, ...(encoding && { client_encoding: encoding }) })
    return { ...stated({ ...account, host: decoded(url.pathname), port, database: db }), query }
  }
  const named = url.hostname === NO_HOST ? '' : decoded(url.hostname.replace(/^\[|\]$/g, ''))
  // pg leaves the escapes of reserved characters in a database's name.
  const database = decoded(url.pathname.slice(1).replace(/%(2[346bcf]|3[abdf]|40)/gi, '%25$1'))
  const parts = stated({ ...account, host: host || named, port: port || url.port, database })
  return { ...parts, query: new URLSearchParams(others) }
}

export function checkPostgresUrl(label: string, text: string): PgUrl {
  return checkUrl(label, text, 'postgres', readUrl)
}

/** The password stays where tracers know to mask it. */
export function writeUrl({ host = '', port, database = '', user = '', password = '', query }: Partial<PgUrl>): string {
  const account = user || password ? `${encodeURIComponent(user)}:${encodeURIComponent(password)}@` : ''
  const isName = /^[\w.-]+$/.test(host)
  const settings = new URLSearchParams(query)
  if (!isName && host) settings.set('host', host)
  if (!isName && port) settings.set('port', String(port))
  const address = isName ? `${host}${port ? `:${port}` : ''}` : ''
  return `postgresql://${account}${address}/${encodeURI(database)}${settings.size > 0 ? `?${settings}` : ''}`
}

/** A URL's settings, with those of the primary's that it does not give itself. TLS goes as a whole. */
export function withInheritedQuery(own: URLSearchParams, primary: PgUrl | undefined, ownTls = false): URLSearchParams {
  const merged = new URLSearchParams(own)
  const keepsOwnTls = ownTls || [...own.keys()].some(isTls)
  for (const [name, value] of primary?.query ?? []) {
    const skipped = NOT_INHERITED.includes(name) || own.has(name) || (keepsOwnTls && isTls(name))
    if (!skipped) merged.set(name, value)
  }
  return merged
}
