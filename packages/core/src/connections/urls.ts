// What the URLs of all drivers have in common. Each driver's package says how that driver reads one.
import { invalidReplica } from '../options/checks.ts'
import { splitUrls } from '../options/environment.ts'
import type { Dialect } from '../sql/statement.ts'

const SCHEMES: Record<Dialect, RegExp> = {
  postgres: /^(postgres(ql)?:|pg:|socket:|\/)/i,
  mysql: /^(mysql2?|mariadb):/i,
}
export const DEFAULT_PORTS: Record<Dialect, number> = { postgres: 5432, mysql: 3306 }

/** What a URL states, with no key for the rest. */
export interface UrlParts {
  host?: string | undefined
  port?: number | string | undefined
  database?: string | undefined
  /** The one address of `host` that is connected to, for a server that was discovered. */
  ip?: string | undefined
  user?: string | undefined
  password?: string | undefined
}

export function dialectOfUrl(text: string): Dialect | undefined {
  return (['postgres', 'mysql'] as const).find((dialect) => SCHEMES[dialect].test(text.trim()))
}

/** What `read` makes of one URL. A parser's own error carries the URL, password included, so it is never passed on. */
export function checkUrl<Read>(
  label: string,
  text: string,
  dialect: Dialect,
  read: (text: string) => Read | undefined,
): Read {
  if (splitUrls(text).length > 1) throw invalidReplica(label, 'holds several URLs. Give each as an entry of its own.')
  const example = `${dialect}://user:password@host:${DEFAULT_PORTS[dialect]}/database`
  const isOurs = dialectOfUrl(text) === dialect
  if (!isOurs && /^\s*[\w+]+:\/\//.test(text)) {
    throw invalidReplica(label, `is not a URL for the primary's kind of database. Write it as ${example}.`)
  }
  const url = isOurs ? read(text.trim()) : undefined
  if (url !== undefined) return url
  throw invalidReplica(label, `is not a valid URL. Write it as ${example}, with special characters percent-encoded.`)
}

export function decoded(part: string): string {
  try {
    return decodeURIComponent(part)
  } catch {
    // A bare % in a password is common, and stands for itself.
    return part
  }
}

export function stated(parts: UrlParts): UrlParts {
  return Object.fromEntries(Object.entries(parts).filter(([, value]) => value !== undefined && value !== ''))
}

/** `host:port/database`: safe to show, and the same for two spellings of the local host. */
export function addressAt(dialect: Dialect, { ip, host: name, port, database = '' }: UrlParts): string {
  const host = ip ?? name
  return `${!host || host === 'localhost' ? '127.0.0.1' : host}:${port || DEFAULT_PORTS[dialect]}/${database}`
}

/** An unescaped /, ? or # in a password ends the host early, and leaves the rest of the password in a later part. */
export function isSplitInPassword(url: URL): boolean {
  const inQuery = (url.pathname === '' && url.search.includes('@')) || [...url.searchParams.keys()].join().includes('@')
  // An @ may belong to the database's name, unless an address follows it or the host and port could be an account.
  const inPath = (url.username === '' && url.port !== '' ? /@/ : /@.*[:/.]/).test(url.pathname)
  return url.hash.includes('@') || inPath || inQuery
}
