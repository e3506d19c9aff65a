import { expect, test } from 'vitest'
import { GtidDomains } from '../../src/servers/gtid-domains.ts'
import { mariadbSource } from '../../src/servers/mariadb-source.ts'

// Server 1 is the primary. It wrote 0-1-100, and then imported 0-2-7 from server 2.
const { position, ceiling } = GtidDomains.ofPrimary('0-2-7', '0-2-7', '0-1-100,0-2-7', {
  server: '1',
  domains: new Set(),
})!

test.each([
  ['is paused before the import', '0-1-100', '', '0-1-100', false],
  ['has only an earlier import', '0-2-6', '', '0-1-100,0-2-6', false],
  ['has logged the import, but not committed it', '0-1-100', '', '0-1-100,0-2-7', false],
  ['has the import', '0-2-7', '', '0-1-100,0-2-7', true],
  ['has a later import', '0-2-8', '', '0-1-100,0-2-8', true],
  ['has a later write, and keeps no log', '0-1-101', '', '', true],
  ['has the import, and keeps no log to show where from', '0-2-7', '', '', false],
  ['follows server 2 directly', '0-2-500', '', '0-1-99,0-2-500', false],
  ['is server 2, and has the write', '0-1-100', '0-2-7', '', true],
  ['is server 2, and lacks the write', '0-1-99', '0-2-7', '', false],
])('a replica that %s', (_, applied, written, logged, isFresh) => {
  expect(GtidDomains.parse(applied, written, logged)!.covers(position)).toBe(isFresh)
})

test('a token for the write is not taken for forged, and none is made of the import', () => {
  expect(['0-1-100', '0-1-101'].map((gtid) => ceiling.covers(GtidDomains.parse(gtid)!))).toEqual([true, false])
  expect(position.forToken()).toBeUndefined()
})

test.each([
  ['was promoted', { logs_applied: 'n', applied: '0-2-7', history: '0-1-9' }, '0'],
  ['is in a ring with a server that takes no writes', { logs_applied: 'n', applied: '0-1-9', history: '0-1-9' }, '1'],
  ['is in a ring with the former primary', { logs_applied: 'y', applied: '0-2-7', history: '0-2-7,0-1-9' }, '1'],
  ['imports into another domain', { logs_applied: 'y', applied: '5-2-7', history: '0-1-9,5-2-7' }, '1'],
])('nothing is held against a primary that %s', async (_, columns, appliers) => {
  const row: Record<string, string> = { server: '1', read_only: 'n', position: '0-1-9', ...columns }
  const positions = await mariadbSource('primary').read(
    (name) => row[name] ?? '',
    async () => [{ Value: appliers }],
  )
  expect(positions).toMatchObject({ hasSharedDomain: false, hasUnloggedWrites: false, caution: undefined })
})
