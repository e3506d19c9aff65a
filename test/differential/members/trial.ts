import { inspect } from 'node:util'
import { routerOf, withPrimary, withReplica } from 'readsplit'
import { expectNothingInFlight } from '../leftovers'
import { inTime, PATIENCE_MS, type Servers, until } from '../servers'
import type { Case, Table, Trial } from './case'
import { INTENDED, type Intended } from './intended'

export type Side = 'plain' | 'primary' | 'replica'

export interface Note {
  label: string
  outcome: string
  intended?: Intended | undefined
}

const SCOPES = { plain: (work: () => Promise<unknown>) => work(), primary: withPrimary, replica: withReplica }

/** The manual has a server's error tried again on the primary, unless it is one of syntax. The driver's own never is. */
const mayComeFromLag = (code = '') => /^(\d\w{4}|ER_\w+)$/.test(code) && !['42601', 'ER_PARSE_ERROR'].includes(code)

function textOf(value: any): string {
  if (!(value instanceof Error)) return inspect(value, { depth: 5, sorted: true, compact: true, breakLength: Infinity })
  // Which property of a null is read first is no part of a driver's interface.
  const message = value.message.replace(/ \(reading '\w+'\)$/, '')
  const { name, code, errno, sqlState, sql, fatal, severity, position } = value as any
  return JSON.stringify({ name, message, code, errno, sqlState, sql, fatal, severity, position })
}

async function outcomeOf(work: () => any) {
  let result
  try {
    result = work()
  } catch (error) {
    return `throws ${textOf(error)}`
  }
  if (!(result instanceof Promise)) return `returns ${textOf(result)}`
  return inTime(result, 'It hangs').then(
    (value) => `resolves ${textOf(value)}`,
    (error) => `rejects ${textOf(error)}`,
  )
}

/** Runs a case on a new pool, and gives all that was seen, in the process and on the servers. */
export async function runTrial(servers: Servers, table: Table, { run, options, mayRetry }: Case, side: Side) {
  const { primary, replicas } = servers.cluster
  const { hostname: host, username: user, password, pathname } = new URL(primary.url)
  const config = { host, port: primary.port, user, password, database: pathname.slice(1), ...options }
  // A replica that is given by its address alone takes every other setting from the pool.
  const routing = {
    replicas: replicas.map(({ port }) => ({ host, port })),
    maxLagMs: 60_000,
    probeTimeoutMs: PATIENCE_MS,
  }
  const pool = table.open(config, side === 'plain' ? undefined : routing)
  const router = side === 'plain' ? undefined : routerOf(pool)

  const notes: Note[] = []
  const note: Trial['note'] = async (label, work, intended) => {
    const outcome = await outcomeOf(work)
    notes.push({ label, outcome, intended })
  }
  const eventually: Trial['eventually'] = (label, condition) => note(label, () => until(condition, 'It never happens'))

  const events: Record<string, number> = {}
  const count = (name: string) => () => {
    events[name] = (events[name] ?? 0) + 1
  }
  let replicaReads = 0
  for (const name of table.events) pool.on(name, count(name))
  if (!mayRetry) {
    for (const name of ['fallback', 'replica-down'] as const) router?.on(name, count(name))
    // A plain Error from a type parser looks like one for a connection that pg-native has lost, so the primary is tried.
    router?.on('retry', ({ code }) => code === undefined || mayComeFromLag(code) || count(`retry after ${code}`)())
  }
  router?.on('route', ({ role }) => {
    if (role === 'replica') replicaReads++
  })

  process.setUncaughtExceptionCaptureCallback((error) => notes.push({ label: 'uncaught', outcome: textOf(error) }))
  try {
    const ran = SCOPES[side](() => run({ pool, servers, note, eventually }))
    await inTime(ran, 'It hangs', 2 * PATIENCE_MS).catch((error) => {
      notes.push({ label: 'the case stops', outcome: textOf(error) })
    })
    await note('nothing is in flight', () => expectNothingInFlight(router))
    await note('events', () => new Promise(setImmediate).then(() => events))
    await note('the pool ends', () => table.end(pool))
    await eventually('no connection is left', async () => (await servers.onBoth(table.connections)).length === 0)
  } finally {
    if (notes.at(-1)?.outcome.startsWith('rejects')) await servers.cutOff()
    process.setUncaughtExceptionCaptureCallback(null)
  }
  return { notes, replicaReads }
}

/** The notes as lines. Where a difference from `plain` is intended, the line is the plain one. */
export function linesOf(notes: Note[], plain: Note[] = []) {
  return notes.map(({ label, outcome, intended }, at) => {
    const isIntended = intended && plain[at]?.label === label && INTENDED[intended].outcome.test(outcome)
    return `${label}: ${isIntended ? plain[at]!.outcome : outcome}`
  })
}
