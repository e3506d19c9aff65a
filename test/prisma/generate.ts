import { execFileSync } from 'node:child_process'
import { createHash } from 'node:crypto'
import { existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs'
import { createRequire } from 'node:module'
import { dirname, join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { downloadEnvironment } from '../cluster/system/environment'
import { isBefore } from '../support/versions'

const here = dirname(fileURLToPath(import.meta.url))
const manifestPath = createRequire(import.meta.url).resolve('prisma/package.json')
const manifest = JSON.parse(readFileSync(manifestPath, 'utf8'))

/** Runs `prisma generate` on a schema, which it first writes into `folder`. */
export function generate(folder: string, schema: string) {
  const engineType = process.env.READSPLIT_TEST_PRISMA_ENGINE
  const engine = engineType ? `\n  engineType = "${engineType}"` : ''
  mkdirSync(folder, { recursive: true })
  const file = join(folder, 'schema.prisma')
  const url = isBefore('Prisma', '7') ? '\n  url = env("DATABASE_URL")' : ''
  writeFileSync(file, schema.replace(/^generator \w+ \{/gm, `$&${engine}`).replace(/^datasource \w+ \{/m, `$&${url}`))
  execFileSync(process.execPath, [join(dirname(manifestPath), manifest.bin.prisma), 'generate', '--schema', file], {
    cwd: folder,
    env: {
      ...downloadEnvironment(),
      CHECKPOINT_DISABLE: '1',
      PRISMA_HIDE_UPDATE_MESSAGE: '1',
      // Only migrations use the schema engine, but the CLI downloads it unless it is given a path.
      PRISMA_SCHEMA_ENGINE_BINARY: process.execPath,
    },
  })
}

/** Generates the Prisma clients that tests use, unless they are current. */
export default function generateClients() {
  for (const dialect of ['postgres', 'mysql']) {
    const schema = readFileSync(join(here, `${dialect}.prisma`), 'utf8')
    const stamp = join(here, 'generated', dialect, 'stamp')
    const hash = createHash('sha256').update(manifest.version).update(schema).digest('hex')
    if (existsSync(stamp) && readFileSync(stamp, 'utf8') === hash) continue
    generate(join(here, 'generated'), schema.replace('"generated/', '"./'))
    writeFileSync(stamp, hash)
  }
}
