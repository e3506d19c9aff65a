// Uses every public member of pg's and mysql2's pools on the plain pool, then on the routing pool with its reads on the
// primary, and again with them on the replica. READSPLIT_TEST_PLAIN=1 makes all three plain, to test the cases.
import { afterAll, beforeAll, describe, expect, test } from 'vitest'
import { captureWarnings } from '../../support/warnings'
import { SERVER_KINDS, type Servers, startServers } from '../servers'
import { mysql2Table } from './mysql2/table'
import { pgTable } from './pg/table'
import { linesOf, runTrial } from './trial'

const TABLES = { postgres: pgTable, mariadb: mysql2Table }
const SIDES = process.env.READSPLIT_TEST_PLAIN ? (['plain', 'plain'] as const) : (['primary', 'replica'] as const)

describe.each(SERVER_KINDS)('%s', (kind) => {
  const table = TABLES[kind]
  let servers: Servers
  beforeAll(async () => {
    servers = await startServers(kind)
    await servers.sync()
  })
  afterAll(() => servers?.stop())

  test('the table names every public member of the driver', () => {
    const named = [...table.cases.map(({ covers }) => covers), ...Object.values(table.unused)]
    const missing = Object.entries(table.surfaces()).flatMap(([surface, members]) => {
      const covered = named.flatMap((covers) => covers[surface]?.split(/\s+/) ?? [])
      return members.filter((member) => !covered.includes(member)).map((member) => `${surface}.${member}`)
    })
    expect([...new Set(missing)]).toEqual([])
  })

  test.for(table.cases.map((each) => [each.name, each] as const))('%s', async ([, each]) => {
    captureWarnings('')
    const plain = await runTrial(servers, table, each, 'plain')
    const expected = linesOf(plain.notes)
    expect(
      expected.filter((line) => /^the case stops|It hangs|It never happens/.test(line)),
      expected.join('\n'),
    ).toEqual([])
    for (const side of SIDES) {
      const { notes, replicaReads } = await runTrial(servers, table, each, side)
      expect.soft(linesOf(notes, plain.notes), `with reads on the ${side}`).toEqual(expected)
      if (side === 'primary') expect.soft(replicaReads, 'reads on the replica under withPrimary').toBe(0)
      if (side === 'replica' && !each.noReads) expect.soft(replicaReads, 'reads on the replica').toBeGreaterThan(0)
    }
  })
})
