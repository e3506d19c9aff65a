import { readFileSync } from 'node:fs'
import { fileURLToPath } from 'node:url'
import { defaultExclude, defineConfig } from 'vitest/config'
import { BaseSequencer, type TestSpecification } from 'vitest/node'
import { SHORT_LIVED } from './test/support/child.ts'

const { paths } = JSON.parse(readFileSync(new URL('tsconfig.json', import.meta.url), 'utf8')).compilerOptions
const alias = Object.entries<[string]>(paths).map(([name, [source]]) => ({
  find: new RegExp(`^${name}$`),
  replacement: fileURLToPath(new URL(source, import.meta.url)),
}))

/** The tests in these folders change no global, and so can share processes, which then load each ORM once. */
const SHARING = 'behaviour|chaos|classifier|differential|pools|prisma|typeorm'
/** It patches TypeORM's prototypes. */
const TRANSACTIONAL = 'test/typeorm/transactional.test.ts'
/** What installs, builds or starts much for few tests. `test:heavy` runs it, side by side. */
const LONG = ['test/@(cluster|discovery|examples|package|transport)/**/*.test.ts', 'test/http/two-processes.test.ts']

/** Short files that take long. Started last, they would run on alone. */
const SLOW = /(package|two-processes|chaos|differential)\.test\.ts$/

/** A process is reused only by the next file in line, so those that share stay together. */
class SlowFirst extends BaseSequencer {
  override async sort(files: TestSpecification[]): Promise<TestSpecification[]> {
    const rank = ({ moduleId, project }: TestSpecification): number =>
      (project.config.isolate ? 0 : 2) + (SLOW.test(moduleId) ? 0 : 1)
    return (await super.sort(files)).toSorted((a, b) => rank(a) - rank(b))
  }
}

const common = { testTimeout: 60_000, hookTimeout: 180_000, execArgv: SHORT_LIVED, setupFiles: 'test/support/setup.ts' }

export default defineConfig({
  test: {
    globalSetup: 'test/prisma/generate.ts',
    maxWorkers: 3,
    sequence: { sequencer: SlowFirst },
    projects: [
      {
        resolve: { alias },
        test: {
          ...common,
          name: 'shared',
          include: ['packages/*/test/**/*.test.ts', `test/@(${SHARING})/**/*.test.ts`],
          exclude: [...defaultExclude, TRANSACTIONAL],
          isolate: false,
        },
      },
      {
        resolve: { alias },
        test: {
          ...common,
          name: 'alone',
          include: [`test/!(${SHARING}|heavy)/**/*.test.ts`, TRANSACTIONAL],
          exclude: [...defaultExclude, ...LONG],
        },
      },
      { resolve: { alias }, test: { ...common, name: 'long', include: LONG } },
      { resolve: { alias }, test: { ...common, name: 'heavy', include: ['test/heavy/**/*.test.ts'], execArgv: [] } },
    ],
  },
})
