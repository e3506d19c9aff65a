// Generates small programs with fast-check, and runs each twice on real servers: plain against the primary, and routed
// over the primary and one replica. Up to three tenants, each with its own rows, run at once on pools of one or two.
//
// Every result, error and final table must match. A read that oracle.ts allows to be stale must equal the plain answer at
// an earlier point, no earlier than the guarantee covers. Afterwards no connection, timer or pin may be left, and the
// replica must have answered 15% of the reads. The oracle and the subjects see only the public API, and not each other.
//
// Not generated: named databases, HTTP servers, outages, and a sequence read in a read-only transaction, which a
// PostgreSQL replica shows up to 32 ahead.
//
// A failure is shrunk, and printed with a --replay command. --without stream,edit passes over programs with those steps.
//
// The suite `tenants` follows. Its programs set a tenant under row security, by SQL and by hooks, and abandon work at
// random points. Each read must equal the plain client's, and the server's port shows where it ran. Afterwards nothing
// may be in flight, and once the state is reset a plain read must reach the replica. Each program has its own seed.
// --failures 10 goes on after a failure, and --plain compares the plain client with itself, to test the programs.
import { parseArgs } from 'node:util'
import generateClients from '../prisma/generate'
import { runDifferential } from './run'
import { SERVER_KINDS, type Servers, startServers } from './servers'
import { SUBJECTS } from './subject'
import { runTenants } from './tenants/run'
import { createTenantSchema } from './tenants/schema'

const ORMS = Object.keys(SUBJECTS) as (keyof typeof SUBJECTS)[]

const { values } = parseArgs({
  options: {
    suite: { type: 'string', default: 'consistency,tenants' },
    programs: { type: 'string' },
    seed: { type: 'string', default: '1' },
    orm: { type: 'string', default: ORMS.join() },
    server: { type: 'string', default: SERVER_KINDS.join() },
    consistency: { type: 'string', default: 'session' },
    without: { type: 'string' },
    replay: { type: 'string' },
    failures: { type: 'string', default: '1' },
    plain: { type: 'boolean', default: false },
  },
})

function positive(name: string, text: string) {
  if (!/^[1-9]\d*$/.test(text)) throw new Error(`--${name} must be a whole number above 0.`)
  return Number(text)
}

function among<T extends string>(name: 'suite' | 'orm' | 'server' | 'consistency', known: readonly T[]) {
  const chosen = values[name].split(',') as T[]
  if (chosen.some((each) => !known.includes(each))) throw new Error(`--${name} takes a list of: ${known.join(', ')}.`)
  return chosen
}

function replayed(text: string) {
  const program = JSON.parse(text)
  if (!Array.isArray(program?.tenants ?? program?.steps))
    throw new Error('--replay takes a program that a failure printed.')
  return program
}

const orms = among('orm', ORMS)
const kinds = among('server', SERVER_KINDS)
const levels = among('consistency', ['session', 'request', 'strong'])
const replay = values.replay === undefined ? undefined : replayed(values.replay)
const suites = replay ? [replay.steps ? 'tenants' : 'consistency'] : among('suite', ['consistency', 'tenants'])
const options = { seed: positive('seed', values.seed), without: values.without?.split(','), replay }

/** The share of one run. A replay is repeated, since a difference can depend on timing. */
function programsOf(usual: number, runs: number) {
  return Math.ceil(positive('programs', values.programs ?? String(replay ? 20 : usual)) / runs)
}

interface Run {
  programs: number
  reads: number
  replicaShare: number
  stale?: number
  seconds: number
}

function report(names: string[], run: Run, failures: string[]) {
  const share = `${Math.round(100 * run.replicaShare)}%`
  const result = failures.length > 0 ? 'failed' : 'no difference'
  const cells = [...names, run.programs, run.reads, share, run.stale ?? 0, `${run.seconds.toFixed(1)} s`, result]
  console.log(`| ${cells.join(' | ')} |`)
  for (const failure of failures) console.error(`\n${failure}\n`)
  if (failures.length > 0) process.exitCode = 1
}

async function runConsistencySuite(servers: Servers) {
  const programs = programsOf(10_000, orms.length * kinds.length * levels.length)
  for (const [orm, consistency] of orms.flatMap((orm) => levels.map((level) => [orm, level] as const))) {
    const run = await runDifferential(servers, { ...options, programs, orm, consistency })
    report([servers.cluster.kind, orm, consistency], run, run.failure ? [run.failure] : [])
  }
}

async function runTenantsSuite(servers: Servers) {
  const programs = programsOf(3000, orms.length * kinds.length)
  const failures = positive('failures', values.failures)
  await createTenantSchema(servers)
  for (const orm of orms) {
    const run = await runTenants(servers, { ...options, programs, orm, failures, plain: values.plain })
    report([servers.cluster.kind, orm, 'tenants'], run, run.failures)
  }
}

generateClients()
console.log(
  '| server | ORM | level or suite | programs | reads | answered by the replica | programs with a stale read | time | result |',
)
console.log('| --- | --- | --- | --- | --- | --- | --- | --- | --- |')
for (const kind of kinds) {
  const servers = await startServers(kind)
  try {
    if (suites.includes('consistency')) await runConsistencySuite(servers)
    if (suites.includes('tenants')) await runTenantsSuite(servers)
  } finally {
    await servers.stop()
  }
}
// A program that hung may still hold a pool open.
if (process.exitCode) process.exit()
