import { readFileSync } from 'node:fs'
import fc from 'fast-check'
import { expect, test } from 'vitest'
import { parsePosition } from '../../src/servers/parse-position.ts'
import { decodeToken, encodeToken, MAX_TOKEN_LENGTH } from '../../src/tokens/format.ts'

const entry = (position?: string, database = 'default') => ({
  database,
  server: 'c1',
  issuedAt: 1_700_000_000_000,
  expiresAt: 1_700_000_070_000,
  position: position === undefined ? undefined : parsePosition(position),
})
const texts = (token: string, secrets?: string[]) => decodeToken(token, secrets).map(({ position }) => position?.text)
const withPayload = (payload: unknown) => `1.${Buffer.from(JSON.stringify(payload)).toString('base64url')}`

// Tokens outlive deployments in cookies and job queues, so these must be read by every later release.
const UNSIGNED =
  '1.W1siZGVmYXVsdCIsImMxIiwxNzAwMDAwMDAwMDAwLDE3MDAwMDAwNzAwMDAsImxzbjowLzQwMDAwMDAiXSxbImFyY2hpdmUiLCJjMSIsMTcwMDAwMDAwMDAwMCwxNzAwMDAwMDcwMDAwLCJtYXJpYWRiOjAtMS03Il0sWyJsb2dzIiwiYzEiLDE3MDAwMDAwMDAwMDAsMTcwMDAwMDA3MDAwMCxudWxsXV0'
const SIGNED = `${UNSIGNED}.6TgDAy0RqizVlq2hTvT9JjSsGysjugtxQ5MHSVVkY8U`

test('version 1 is written and read as released', () => {
  const entries = [entry('lsn:0/4000000'), entry('mariadb:0-1-7', 'archive'), entry(undefined, 'logs')]
  expect(encodeToken(entries, undefined)).toBe(UNSIGNED)
  expect(encodeToken(entries, ['secret'])).toBe(SIGNED)
  expect(decodeToken(SIGNED, ['secret'])).toMatchObject(entries)
  expect(texts(UNSIGNED)).toEqual(['lsn:0/4000000', 'mariadb:0-1-7', undefined])
})

test('with a secret, only tokens signed by one of them are read', () => {
  expect(texts(SIGNED, ['new', 'secret'])).toHaveLength(3)
  expect(texts(SIGNED, ['other'])).toEqual([])
  expect(texts(UNSIGNED, ['secret'])).toEqual([])
})

test.each([
  '',
  '1.',
  `2${UNSIGNED.slice(1)}`,
  `${UNSIGNED}\n`,
  `1.${'A'.repeat(MAX_TOKEN_LENGTH)}`,
  withPayload({ length: 1 }),
  withPayload([['default', '', 1, 2]]),
  withPayload([['default', '', 1, '2', null]]),
  withPayload([['default', '', -1, 2, null]]),
  withPayload([['default', '', 1, 2, "lsn:0/1'; DROP TABLE users"]]),
  withPayload(Array(17).fill(['d', '', 1, 2, null])),
])('a malformed token has no entries: %#', (token) => {
  expect(decodeToken(token, undefined)).toEqual([])
})

test('no damage to a signed token throws or gets through', () => {
  const property = fc.property(
    fc.nat(SIGNED.length - 1),
    fc.string({ unit: 'binary', maxLength: 3 }),
    (index, junk) => {
      const damaged = SIGNED.slice(0, index) + junk + SIGNED.slice(index + 1)
      expect(() => decodeToken(damaged, undefined)).not.toThrow()
      expect(texts(damaged, ['secret'])).toHaveLength(damaged === SIGNED ? 3 : 0)
    },
  )
  fc.assert(property, { seed: 1, numRuns: 2000 })
})

test('a position too long for a cookie gives way to a time window, and the others stay', () => {
  const sources = Array.from({ length: 60 }, (_, n) => `3e11fa47-71ca-11e1-9e33-${String(n).padStart(12, '0')}:1-5`)
  const token = encodeToken([entry(`mysql:${sources.join(',')}`), entry('lsn:0/1', 'archive')], ['secret'])
  expect(texts(token, ['secret'])).toEqual([undefined, 'lsn:0/1'])
})

// Made by the encoder of commit 7730504, and those with a heartbeat by that of commit bf0f1d9.
const RELEASED = readFileSync(new URL('fixtures/released-tokens.jsonl', import.meta.url), 'utf8')
  .trim()
  .split('\n')
  .map((line) => JSON.parse(line))

test.each(RELEASED)('a released token is read, and written the same: $name, $secret', ({ rows, secret, token }) => {
  const secrets = secret === null ? undefined : [secret]
  const entries = decodeToken(token, secrets)
  expect(entries.map(({ database, position }) => [database, position?.text ?? null])).toEqual(rows)
  expect(encodeToken(entries, secrets)).toBe(token)
})

test('whatever does not fit, by count or length, is covered by a window, within the released limits', () => {
  const names = fc.uniqueArray(fc.string({ unit: 'binary', minLength: 1, maxLength: 64, size: 'max' }), {
    minLength: 1,
    maxLength: 40,
    size: 'max',
  })
  const property = fc.property(names, (databases) => {
    const entries = databases.map((name, n) => ({ ...entry('lsn:0/1', name), issuedAt: n, expiresAt: 100 - n }))
    const token = encodeToken(entries, ['secret'])
    const read = decodeToken(token, ['secret'])
    expect(token.length).toBeLessThanOrEqual(2048)
    expect(read.length).toBeLessThanOrEqual(16)
    const isCovered = ({ database, issuedAt, expiresAt }: (typeof entries)[number]) =>
      read.some(
        (kept) => [database, ''].includes(kept.database) && kept.issuedAt >= issuedAt && kept.expiresAt >= expiresAt,
      )
    expect(entries.filter((each) => !isCovered(each))).toEqual([])
  })
  fc.assert(property, { seed: 1, numRuns: 100, endOnFailure: true })
})
