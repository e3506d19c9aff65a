import { ipOf } from '@readsplit/core/checks'
import { addressAt, checkUrl, decoded, isSplitInPassword, stated, type UrlParts } from '@readsplit/core/connections'

/** TypeORM takes all up to the last @ before the path for the account, so a password there may hold ? and #. */
function readUrl(text: string): URL | undefined {
  const escaped = text.replace(/^([^/]+\/\/)([^/]*)@/, (_, scheme, account: string) => {
    return `${scheme}${account.replace(/[?#]/g, encodeURIComponent)}@`
  })
  const url = URL.parse(escaped)
  const isPlaced =
    url !== null && (url.hostname !== '' || ['host', 'socketPath'].some((name) => url.searchParams.has(name)))
  return isPlaced && !isSplitInPassword(url) ? url : undefined
}

export function checkMysqlUrl(label: string, text: string): URL {
  return checkUrl(label, text, 'mysql', readUrl)
}

/** What the URL says before its query string, which each of the drivers reads in its own way. */
export function partsOf(url: URL): UrlParts {
  return stated({
    host: decoded(url.hostname.replace(/^\[|\]$/g, '')),
    port: Number(url.port) || undefined,
    database: decoded(url.pathname.slice(1)),
    user: decoded(url.username),
    password: decoded(url.password),
  })
}

/** What either driver's pool takes. */
export type MysqlConfig = Readonly<Record<string, unknown>>

/** mysql2 takes from `uri` whatever the other fields leave out. */
export function locationOf(config: MysqlConfig): UrlParts & { readonly size: number } {
  const url = typeof config.uri === 'string' ? readUrl(config.uri) : undefined
  const { host, socketPath, port, database, user, password } = config
  const fields = { host: socketPath ?? host, port, database, user, password, ip: ipOf(config) } as UrlParts
  return { ...(url && partsOf(url)), ...stated(fields), size: Number(config.connectionLimit) }
}

export function addressOf(config: MysqlConfig): string {
  return addressAt('mysql', locationOf(config))
}
