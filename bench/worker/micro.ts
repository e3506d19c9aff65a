// These measure core alone, so they use its sources rather than the package's entry points.
import {
  checkOptions,
  createRouter,
  type Endpoint,
  type Router,
  statementOf,
} from '../../packages/core/src/entries/integration.ts'
import { withRequest } from '../../packages/core/src/index.ts'
import { analyse } from '../../packages/core/src/sql/analyse.ts'

/** Microseconds for one call. */
async function time(calls: number, work: () => unknown) {
  const startedAt = performance.now()
  for (let call = 0; call < calls; call++) await work()
  return ((performance.now() - startedAt) * 1000) / calls
}

function timeSync(calls: number, work: () => unknown) {
  const startedAt = performance.now()
  for (let call = 0; call < calls; call++) work()
  return ((performance.now() - startedAt) * 1000) / calls
}

/** A server that answers probes as an up-to-date PostgreSQL would. Fifty real ones do not fit a small machine. */
function pretend(name: string): Endpoint<null> {
  const standby = String(name !== 'primary')
  const row = { identity: name, standby, name: 'app', inserted: '0/1000', replayed: '0/1000', id: '1' }
  return {
    client: null,
    address: name,
    openProbe: () => ({ query: async () => [row], close() {} }),
    abort() {},
    close: async () => {},
  }
}

const routers = new Map<number, Router<null>>()
let parsers: Record<string, (sql: string) => unknown> | undefined

export const micro = {
  /** What the router adds to a read that takes no time: the rules, a fresh choice of replica, and the bookkeeping. */
  async routing({ replicas }: { replicas: number }) {
    const names = Array.from({ length: replicas }, (_, index) => `server-${index}`)
    const orm = {
      dialect: 'postgres',
      primary: () => pretend('primary'),
      endpoint: ({ value }: any) => pretend(value),
      driverError: (error: unknown) => error,
    } as const
    const router = routers.get(replicas) ?? createRouter<null>(orm, checkOptions({ replicas: names }))
    routers.set(replicas, router)
    await router.start()
    const answer = Promise.resolve()
    const call = { statement: statementOf('read', ['users']), run: () => answer }
    // As in an application, the request scope is in use. These reads are outside it, so none keeps its replica.
    await withRequest(() => {})
    const added = (await time(20_000, () => router.run(call))) - (await time(20_000, call.run))
    if (router.handle.status().replicas.some(({ counts }) => !counts.read)) throw new Error('A replica was not used')
    return added
  },

  /** Microseconds for one statement, with no cache. */
  async classifiers({ statements }: { statements: string[] }) {
    if (parsers === undefined) {
      const libpg = await import('libpg-query')
      await libpg.loadModule()
      const parser = new (await import('node-sql-parser')).default.Parser()
      parsers = {
        readsplit: (sql) => analyse(sql, 'postgres'),
        'libpg-query': (sql) => libpg.parseSync(sql),
        'node-sql-parser': (sql) => parser.astify(sql, { database: 'PostgresQL' }),
      }
    }
    const passes: Record<string, number> = { readsplit: 2000, 'libpg-query': 200, 'node-sql-parser': 3 }
    const times = Object.entries(parsers).map(([name, parse]) => {
      return [name, timeSync(passes[name]!, () => statements.map(parse)) / statements.length] as const
    })
    return Object.fromEntries(times)
  },

  /** How many times longer a 3 MB statement takes than a 0.3 MB one of the same kind. */
  growth({ statement }: { statement: string }) {
    const [small, large] = [0.3, 3].map((megabytes) => {
      const parts = Array(Math.ceil((megabytes * 2 ** 20) / (statement.length + 13))).fill(`(${statement})`)
      const sql = Buffer.from(parts.join(' UNION ALL ')).toString()
      if (analyse(sql, 'postgres').effect !== 'read') throw new Error('The statement was not read to its end')
      return timeSync(Math.round(9 / megabytes), () => analyse(sql, 'postgres'))
    })
    return large! / small!
  },
}
