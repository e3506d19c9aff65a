import { spawnSync } from 'node:child_process'
import { existsSync, readFileSync, rmSync } from 'node:fs'
import { delimiter, dirname, join } from 'node:path'
import { fromCondaForge, nodeProgram } from '../cluster/system/conda-forge'
import { downloadEnvironment, scriptEnvironment } from '../cluster/system/environment'
import { embeddedPostgresIn } from './project'
import { OUTCOME_FILE, type Outcome } from './reporter'
import type { Row } from './rows'

/** Runs vitest under the row's Node or Bun, on the row's servers. */
export async function runTests(folder: string, row: Row, files: string[]): Promise<Outcome> {
  const node = row.bun ? join(await fromCondaForge('bun', row.bun), 'bin/bun') : await nodeProgram(row.node)
  const reporters = ['--reporter=default', '--reporter=./test/compat/reporter.ts']
  return runVitest(node, folder, ['node_modules/vitest/vitest.mjs', 'run', ...reporters, ...files], {
    READSPLIT_TEST_ORM: row.typeorm === undefined ? 'prisma' : '',
    READSPLIT_TEST_PRISMA_ENGINE: row.engine ?? '',
    ...(row.mysql && { READSPLIT_TEST_MYSQL: row.mysql }),
    ...(row.embeddedPostgres && { READSPLIT_TEST_POSTGRES_BIN: embeddedPostgresIn(folder) }),
  })
}

/** Its output goes to stderr, which leaves stdout to the table. */
export function runVitest(node: string, folder: string, args: string[], settings: Record<string, string>): Outcome {
  const written = join(folder, OUTCOME_FILE)
  rmSync(written, { force: true })
  // The tests there install the servers that the cache lacks.
  const env = { ...downloadEnvironment(), ...scriptEnvironment() }
  const { status, error } = spawnSync(node, args, {
    cwd: folder,
    env: { ...env, PATH: dirname(node) + delimiter + env.PATH, ...settings },
    stdio: ['ignore', 2, 2],
  })
  if (error !== undefined) throw error
  const outcome: Outcome = existsSync(written)
    ? JSON.parse(readFileSync(written, 'utf8'))
    : { runtime: 'unknown', passed: 0, failed: [], notApplicable: [] }
  if (status !== 0 && outcome.failed.length === 0) outcome.failed.push('vitest failed outside any test: see its output')
  return outcome
}
