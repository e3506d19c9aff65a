import fc from 'fast-check'
import type { Servers } from '../servers'
import { shrinkingFor } from '../shrinking'
import { TenantComparison } from './compare'
import { programsFor } from './generate'
import { type Program, print } from './program'
import { SUBJECTS } from './subject'

export interface TenantRunOptions {
  orm: keyof typeof SUBJECTS
  /** Each program has a seed of its own, counted up from this one. */
  seed: number
  programs: number
  /** How many programs may fail before the run stops. */
  failures?: number
  without?: string[] | undefined
  /** Compares the plain client with itself. */
  plain?: boolean
  /** Run in place of generated programs. */
  replay?: Program | undefined
}

/** Below this, agreement would show little: the primary always agrees with itself. */
const LEAST_REPLICA_SHARE = 0.1
const FEWEST_READS_TO_JUDGE = 50
const SHRINK_MS = 20_000

/** The smallest failing form of a seed's program that is found in time, with its error. */
async function trySeed(comparison: TenantComparison, source: fc.Arbitrary<Program>, seed: number) {
  const property = shrinkingFor(SHRINK_MS, source, comparison)
  const result = await fc.check(property, { seed, numRuns: 1, unbiased: true })
  return result.failed ? { program: result.counterexample![0], error: result.errorInstance as Error } : undefined
}

export async function runTenants(servers: Servers, options: TenantRunOptions) {
  const { orm, without, plain = false, replay, failures: mostFailures = 1 } = options
  const { kind, dialect } = servers.cluster
  const subject = await SUBJECTS[orm]()
  const comparison = new TenantComparison(servers, subject, !plain)
  const source = replay ? fc.constant(replay) : programsFor(subject, dialect, without)
  const command = `pnpm differential --suite tenants --orm ${orm} --server ${kind}${plain ? ' --plain' : ''}`
  const failures: string[] = []
  const started = performance.now()

  let programs = 0
  while (programs < options.programs && failures.length < mostFailures) {
    const seed = options.seed + programs++
    const failed = await trySeed(comparison, source, fc.hash(`${seed} ${orm} ${kind}`))
    if (!failed) continue
    failures.push(
      [
        `Seed ${seed} failed on ${orm} and ${kind}. It was shrunk to:`,
        print(failed.program, dialect),
        failed.error.message,
        `${command} --seed ${seed} --programs 1${without ? ` --without ${without}` : ''}`,
        `${command} --replay '${JSON.stringify(failed.program)}'`,
      ].join('\n'),
    )
  }

  const { all, onReplica } = comparison.reads
  const replicaShare = onReplica / Math.max(1, all)
  const canJudge = !plain && !replay && failures.length === 0 && all >= FEWEST_READS_TO_JUDGE
  if (canJudge && replicaShare < LEAST_REPLICA_SHARE)
    failures.push(`The replica answered only ${onReplica} of ${all} reads.`)
  return { programs, reads: all, replicaShare, seconds: (performance.now() - started) / 1000, failures }
}
