import { createHmac, timingSafeEqual } from 'node:crypto'
import { Beat } from '../servers/heartbeat-position.ts'
import { parsePosition } from '../servers/parse-position.ts'
import type { Position } from '../servers/position.ts'

/** Fits a cookie with room to spare. */
export const MAX_TOKEN_LENGTH = 2048
const MAX_ENTRIES = 16
/** In place of a name, which is never empty: the entry is for every database. */
export const EVERY_DATABASE = ''
/** The first release ignores a whole token for one position of a kind that it does not know, so a beat follows `server`. */
const BEFORE_BEAT = '@'
const SHAPE = /^(1\.([\w-]+))(?:\.([\w-]{43}))?$/

/** One database's place in a token. Times are milliseconds since 1970. */
export interface TokenEntry {
  readonly database: string
  /** Stands for the primary that the position was read on. Empty where that is unknown. */
  readonly server: string
  readonly issuedAt: number
  readonly expiresAt: number
  /** Absent where none could be read, and `stickyMs` has to do. */
  readonly position: Position | undefined
}

function sign(body: string, secret: string): string {
  return createHmac('sha256', secret).update(body).digest('base64url')
}

function encode(entries: readonly TokenEntry[], secret: string | undefined): string {
  const rows = entries.map(({ database, server, issuedAt, expiresAt, position }) => {
    if (position instanceof Beat) return [database, server + BEFORE_BEAT + position.value, issuedAt, expiresAt, null]
    return [database, server, issuedAt, expiresAt, position?.text ?? null]
  })
  const body = `1.${Buffer.from(JSON.stringify(rows)).toString('base64url')}`
  return secret === undefined ? body : `${body}.${sign(body, secret)}`
}

/**
 * Version 1 is `1.<payload>[.<signature>]`. The signature is the base64url HMAC-SHA256 of `1.<payload>`. The payload is
 * base64url JSON: an array of at most 16 `[database, server, issuedAt, expiresAt, position]`, as in `TokenEntry`.
 *
 * `database` is `"default"`, a name from `databases`, or `""` for all. `position` is `"lsn:0/4000000"`, `"mariadb:0-1-7"`,
 * `"mysql:<GTID set>"`, or `null` for a `stickyMs` window, and is compared directly only where `server` matches. With the
 * heartbeat, `server` is `"<hash>@<beat>"` and `position` is `null`. The first release reads that as a window, and
 * ignores an entry for all databases.
 *
 * The entries that matter most go first.
 */
export function encodeToken(entries: readonly TokenEntry[], secrets: readonly string[] | undefined): string {
  let kept = entries.length > MAX_ENTRIES ? foldedFrom(MAX_ENTRIES - 1, entries) : entries
  for (;;) {
    const token = encode(kept, secrets?.[0])
    if (token.length <= MAX_TOKEN_LENGTH) return token
    // A GTID set grows with every failover. A time window is better than a token that every reader would ignore.
    const length = (entry: TokenEntry): number => entry.position?.text.length ?? 0
    const longest = kept.reduce((a, b) => (length(b) > length(a) ? b : a))
    if (longest.position === undefined) kept = foldedFrom(Math.max(0, kept.length - 2), kept)
    else kept = kept.map((entry) => (entry === longest ? { ...entry, position: undefined } : entry))
  }
}

/** Those from `start` on become one time window for every database. */
function foldedFrom(start: number, entries: readonly TokenEntry[]): TokenEntry[] {
  const rest = entries.slice(start)
  const issuedAt = Math.max(...rest.map((entry) => entry.issuedAt))
  const expiresAt = Math.max(...rest.map((entry) => entry.expiresAt))
  return [
    ...entries.slice(0, start),
    { database: EVERY_DATABASE, server: '', issuedAt, expiresAt, position: undefined },
  ]
}

/** The entries, expired or not; none for anything but a well-formed token that one of `secrets` signed. */
export function decodeToken(token: string, secrets: readonly string[] | undefined): TokenEntry[] {
  if (token.length > MAX_TOKEN_LENGTH) return []
  const [, body, payload, signature] = SHAPE.exec(token) ?? []
  if (body === undefined || payload === undefined) return []
  if (secrets !== undefined) {
    if (signature === undefined) return []
    if (!secrets.some((secret) => timingSafeEqual(Buffer.from(sign(body, secret)), Buffer.from(signature)))) return []
  }
  let rows: unknown
  try {
    rows = JSON.parse(Buffer.from(payload, 'base64url').toString())
  } catch {
    return []
  }
  if (!Array.isArray(rows) || rows.length > MAX_ENTRIES) return []
  const entries = rows.map(decodeEntry)
  return entries.every((entry) => entry !== undefined) ? entries : []
}

function decodeEntry(row: unknown): TokenEntry | undefined {
  if (!Array.isArray(row) || row.length !== 5) return undefined
  const [database, server, issuedAt, expiresAt, text] = row as unknown[]
  if (typeof database !== 'string' || typeof server !== 'string') return undefined
  if (!isTime(issuedAt) || !isTime(expiresAt)) return undefined
  if (text === null && server.includes(BEFORE_BEAT)) {
    const [fingerprint = '', beat = ''] = server.split(BEFORE_BEAT)
    return { database, server: fingerprint, issuedAt, expiresAt, position: Beat.parse(beat) }
  }
  const position = typeof text === 'string' ? parsePosition(text) : undefined
  if (position === undefined && text !== null) return undefined
  return { database, server, issuedAt, expiresAt, position }
}

function isTime(value: unknown): value is number {
  return Number.isSafeInteger(value) && (value as number) >= 0
}

/** When the last of a token's entries expires, in milliseconds since 1970; 0 for a malformed token. */
export function tokenExpiry(token: string): number {
  return Math.max(0, ...decodeToken(token, undefined).map((entry) => entry.expiresAt))
}
