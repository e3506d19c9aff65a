import { afterEach, beforeEach, expect, onTestFinished, test, vi } from 'vitest'
import { run as runInstaller } from '../package/install'
import { runNode } from '../support/child'
import { startCluster } from '.'
import { run } from './system/commands'
import { TEMP } from './system/scratch'

const PRINT = ['-p', 'JSON.stringify(process.env)']

beforeEach(() => {
  vi.stubEnv('DEPLOY_TOKEN', 'private')
  vi.stubEnv('DATABASE_REPLICA_URLS', 'private')
  vi.stubEnv('READSPLIT_TEST_EXAMPLE', 'chosen')
})
afterEach(() => vi.unstubAllEnvs())

test("a server gets none of the developer's variables", async () => {
  const cluster = await startCluster('postgres', { replicas: 0 })
  onTestFinished(() => cluster.stop())
  const sql = "CREATE TEMP TABLE seen (line text); COPY seen FROM PROGRAM 'env'; SELECT line FROM seen"
  const lines = (await cluster.primary.adminQuery(sql)).map(({ line }) => line)
  expect(lines).toContain(`TMPDIR=${TEMP}`)
  expect(lines.filter((line) => /^(DEPLOY_TOKEN|DATABASE_REPLICA_URLS|HOME|READSPLIT_\w+)=/.test(line))).toEqual([])
})

test('a command gets the basics and what it is given', async () => {
  const seen = JSON.parse(await run({ path: process.execPath, env: { GIVEN: '1' } }, PRINT))
  expect(Object.keys(seen).sort()).toEqual(['GIVEN', 'LC_ALL', 'PATH', 'TMPDIR'])
})

test("a script also gets the tests' own settings", async () => {
  const seen = JSON.parse((await runNode(PRINT, { env: { GIVEN: '1' } })).stdout)
  expect(seen).toMatchObject({ GIVEN: '1', READSPLIT_TEST_EXAMPLE: 'chosen' })
  expect(Object.values(seen)).not.toContain('private')
})

test.each([
  ['of servers', () => run({ path: process.execPath, downloads: true }, PRINT)],
  ['of npm packages', () => runInstaller(TEMP, process.execPath, PRINT)],
])('an installer %s also gets the settings of the network', async (_, print) => {
  vi.stubEnv('no_proxy', '127.0.0.1')
  const seen = JSON.parse(await print())
  expect(seen.no_proxy).toBe('127.0.0.1')
  expect(Object.values(seen)).not.toContain('private')
})
