// One look for replicas, and the checks on its answer. An answer is taken or refused as a whole.
import { checkUrl, decoded, isSplitInPassword, type UrlParts } from '../connections/urls.ts'
import { redact } from '../observe/redact.ts'
import { invalidOption, invalidReplica } from '../options/checks.ts'
import type { DiscoverFunction } from '../options/options.ts'
import type { Source } from '../options/settings.ts'
import type { Dialect } from '../sql/statement.ts'
import { Dns } from './dns.ts'

export const LOOK_LIMIT_MS = 5000
/** Each costs every process a pool, and several probes a second. */
const MOST_REPLICAS = 64
/** Room for a signed token in place of a password. */
const LONGEST_URL = 8192
const LONGEST_HOST = 253
/** In a query string, these would move the connection away from the URL's own host. */
const ELSEWHERE = ['host', 'hostaddr', 'port', 'socket', 'socketPath']

export interface Found {
  readonly url: string
  /** Where to connect, if the URL's host is only the name that TLS verifies. */
  readonly ip: string | undefined
  /** Safe to show. */
  readonly location: UrlParts
}

export type Finder = (signal: AbortSignal) => Promise<readonly Found[]>

/** Throws at once if the source is no good. */
export function finderFor(source: Source, dialect: Dialect): Finder {
  if ('ask' in source) return (signal) => fromFunction(source.ask, dialect, signal)
  const { label, url: text, srv } = source
  const url = checkedUrl(label, text, dialect)
  if (/^(\[.*|[\d.]+)$/.test(url.hostname)) {
    throw invalidOption(label, 'a URL with a host name. An IP address belongs in replicas')
  }
  if (srv && url.port !== '') throw invalidOption(label, 'a URL without a port, since SRV records give the ports')
  return async (signal) => {
    const dns = new Dns(signal)
    return limited(await (srv ? fromServices(dns, url) : fromAddresses(dns, url.hostname, url, text)))
  }
}

/** For a message. */
export function whyNotFound(error: unknown): string {
  const why = error instanceof Error ? redact(String(error.message)) : 'something that is not an Error was thrown'
  return why.replace(/\.$/, '')
}

async function fromAddresses(dns: Dns, name: string, url: URL, text: string): Promise<Found[]> {
  const ips = await dns.addresses(name)
  // That is how a DNS filter refuses a name, and a connection there would reach this machine.
  if (ips.some((ip) => ip === '0.0.0.0' || ip === '::')) throw new Error(`${name} has an address of all zeros`)
  return ips.map((ip) => ({ url: text, ip, location: { ...locationOf(url), host: ip } }))
}

async function fromServices(dns: Dns, template: URL): Promise<Found[]> {
  // TLS verifies the name that the user wrote. A target's name is only the word of whoever answered.
  const hostname = template.hostname.replace(/^(_[^.]*\.)+/, '')
  const found = limited(await dns.services(template.hostname)).map(({ name, port }) => {
    const url = Object.assign(new URL(template), { hostname, port })
    return fromAddresses(dns, name, url, url.href)
  })
  return (await Promise.all(found)).flat()
}

async function fromFunction(ask: DiscoverFunction, dialect: Dialect, signal: AbortSignal): Promise<Found[]> {
  const answer: unknown = await ask({ signal })
  if (!Array.isArray(answer)) throw new Error('the function must return an array of URLs')
  return Array.from(limited<unknown>(answer), (text, index) => {
    const label = `entry ${index} of its answer`
    if (typeof text !== 'string') throw invalidReplica(label, 'must be a URL, as a string.')
    return { url: text.trim(), ip: undefined, location: locationOf(checkedUrl(label, text, dialect)) }
  })
}

function limited<Entry>(entries: readonly Entry[]): readonly Entry[] {
  if (entries.length <= MOST_REPLICAS) return entries
  throw new Error(`the answer has ${entries.length} entries, and the limit is ${MOST_REPLICAS}`)
}

function checkedUrl(label: string, text: string, dialect: Dialect): URL {
  if (text.length > LONGEST_URL) throw invalidReplica(label, `is longer than ${LONGEST_URL} characters.`)
  const url = checkUrl(label, text, dialect, (trimmed) => {
    const parsed = /\p{Cc}/u.test(trimmed) ? null : URL.parse(trimmed)
    return parsed === null || isSplitInPassword(parsed) ? undefined : parsed
  })
  const isHost = /^([\w.-]+|\[[\da-f:.]+\])$/i.test(url.hostname) && url.hostname.length <= LONGEST_HOST
  if (isHost && !ELSEWHERE.some((name) => url.searchParams.has(name))) return url
  throw invalidReplica(label, 'must name one host, after the account and not in the query string.')
}

function locationOf({ hostname, port, pathname }: URL): UrlParts {
  const database = decoded(pathname.slice(1)).replace(/\p{Cc}/gu, '?')
  return { host: hostname.replace(/^\[|\]$/g, '').toLowerCase(), port, ...(database !== '' && { database }) }
}
