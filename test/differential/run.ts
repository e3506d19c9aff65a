import fc from 'fast-check'
import { Comparison } from './compare'
import { ormPrograms, poolPrograms } from './generate'
import { type Level, oracleFor } from './oracle'
import type { Program } from './program'
import type { Servers } from './servers'
import { shrinkingFor } from './shrinking'
import { SUBJECTS } from './subject'

export interface RunOptions {
  orm: keyof typeof SUBJECTS
  programs: number
  seed: number
  consistency?: Level
  /** Programs that hold one of these words as a value are passed over, to look beyond a known difference. */
  without?: string[]
  /** Run in place of generated programs. */
  replay?: Program
}

/** Below this, agreement would show little: the primary always agrees with itself. */
const LEAST_REPLICA_SHARE = 0.15
const FEWEST_READS_TO_JUDGE = 100
/** Half the programs pause the replica, and would spend most of their time waiting for it. */
const MAX_WAIT_MS = 20
const SHRINK_MS = 20_000

export async function runDifferential(servers: Servers, options: RunOptions) {
  const { orm, seed, without = [], replay, consistency = 'session' } = options
  const comparison = new Comparison(servers, await SUBJECTS[orm](), () => oracleFor(consistency), {
    consistency,
    maxWaitMs: MAX_WAIT_MS,
  })
  const wanted = (program: Program) => !without.some((word) => JSON.stringify(program).includes(`:"${word}"`))
  const programs = orm === 'pool' ? poolPrograms : ormPrograms
  const source = replay ? fc.constant(replay) : programs.filter(wanted)
  const started = performance.now()
  const property = shrinkingFor(SHRINK_MS, source, comparison)
  // Each ORM and server gets programs of its own.
  const ownSeed = fc.hash(`${seed} ${orm} ${servers.cluster.kind}${consistency === 'session' ? '' : consistency}`)
  const result = await fc.check(property, { seed: ownSeed, numRuns: options.programs, unbiased: true })
  const seconds = (performance.now() - started) / 1000
  await comparison.close()

  const { reads, stale } = comparison
  const replicaShare = reads.onReplica / Math.max(1, reads.all)
  let failure: string | undefined
  if (result.failed) {
    const where = `--orm ${orm} --server ${servers.cluster.kind} --consistency ${consistency}`
    failure = [
      `Program ${result.numRuns} of --seed ${seed} failed, and was shrunk ${result.numShrinks} times.`,
      (result.errorInstance as Error).message,
      `pnpm differential ${where} --replay '${JSON.stringify(result.counterexample![0])}'`,
    ].join('\n')
  } else if (!replay && reads.all >= FEWEST_READS_TO_JUDGE && replicaShare < LEAST_REPLICA_SHARE) {
    failure = `The replica answered only ${reads.onReplica} of ${reads.all} reads.`
  }
  return { programs: result.numRuns, reads: reads.all, replicaShare, stale, seconds, failure }
}
