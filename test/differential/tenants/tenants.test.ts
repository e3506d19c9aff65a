import { afterAll, beforeAll, describe, expect, test } from 'vitest'
import { CLIENTS } from '../../support/matrix'
import { captureWarnings } from '../../support/warnings'
import { SERVER_KINDS, type Servers, startServers } from '../servers'
import { TenantComparison } from './compare'
import { interpret } from './interpret'
import { type Hook, PLACES, type Step } from './program'
import { runTenants } from './run'
import { createTenantSchema } from './schema'
import { READS, STATEMENTS } from './statements'
import { SUBJECTS, type Subject } from './subject'
import { restorePrototypes } from './wrap'

const PROGRAMS = 20

describe.each(SERVER_KINDS)('%s', (kind) => {
  let servers: Servers
  beforeAll(async () => {
    servers = await startServers(kind)
    await createTenantSchema(servers)
  })
  afterAll(() => servers?.stop())

  test.each(CLIENTS)(
    'programs that set a tenant read the same rows on routed and plain %s',
    async (orm) => {
      captureWarnings('')
      const { failures, replicaShare } = await runTenants(servers, { orm, seed: 1, programs: PROGRAMS })
      expect(failures.join('\n\n')).toBe('')
      expect(replicaShare).toBeGreaterThan(0)
    },
    180_000,
  )

  /** Two clients that both fail to set a tenant would agree, and prove nothing. */
  test.each(CLIENTS)('every statement, hook and read works on plain %s', async (orm) => {
    const subject = await SUBJECTS[orm]()
    const { cluster } = servers
    const { literal, hidden, resets } = STATEMENTS[cluster.dialect]
    const read: Step = { op: 'read', how: 'view', scope: 'none', tenant: 'ann' }
    const send = (way: string): Step => ({ op: 'send', way, tenant: 'ann' })
    const ineffective: string[] = []

    async function attempt(hook: Hook | null, attempts: Record<string, Step[]>) {
      const application = await subject.open(cluster, { poolSize: 1, hook, steps: [], ending: 'renew' })
      try {
        for (const [name, steps] of Object.entries(attempts)) {
          const entries = await interpret(steps, application, cluster)
          if (!/^\[.*\bann\b/.test(entries.at(-1)!.outcome)) ineffective.push(`${name}: ${JSON.stringify(entries)}`)
        }
      } finally {
        await application.close().finally(restorePrototypes)
      }
    }

    // `copied` needs an earlier setting, and `schema` shows only in a read of the table.
    const ways = Object.keys({ ...literal, ...hidden }).filter((way) => way !== 'copied' && way !== 'schema')
    await attempt(
      null,
      Object.fromEntries(ways.map((way) => [way, [...[...Object.keys(resets), way].map(send), read]])),
    )
    const reads = [...Object.keys(READS[cluster.dialect]), ...subject.reads]
    await attempt(null, Object.fromEntries(reads.map((how) => [how, [send('set'), { ...read, how }]])))
    for (const name of subject.hooks(cluster.dialect)) {
      for (const place of name.startsWith('wrap') ? PLACES : PLACES.slice(0, 1)) {
        await attempt({ name, way: 'set', place }, { [`${name} on the ${place}`]: [read] })
      }
    }
    expect(ineffective).toEqual([])
  })

  test('a client that reads without the tenant is caught', async () => {
    const pool = await SUBJECTS.pool()
    const forgetful: Subject = {
      ...pool,
      async open(cluster, program, routing) {
        const application = await pool.open(cluster, program, routing)
        return routing ? { ...application, send: async () => {} } : application
      },
    }
    const checked = new TenantComparison(servers, forgetful).check({
      poolSize: 1,
      hook: null,
      steps: [{ op: 'send', way: 'set', tenant: 'bob' }],
      ending: 'renew',
    })
    await expect(checked).rejects.toThrow('plain:  [anyone,setting bob]\n  routed: [anyone]')
  })
})
