// Runs the real router, monitor and topology against model servers, which answer the real probe SQL, on a virtual clock.
// A run has up to three processes and three replicas, among the faults of faults.ts. All chance comes from one seed, so
// --seed 273 replays a failure exactly, with its trace. Some runs send their work through the real routing pool, on a
// model lender and driver; some have read-only scopes or a read-only deployment; some have a second database.
//
// The checker shares no code with the router. It requires the guarantee and the run's level, but for their stated
// exceptions; that a write is sent once, and again only after a refusal; that waits and probes keep their bounds; that
// all recovers within 4 s of the last fault; that nothing is still taken when the work ends; and that closing leaves no
// timer or connection. A pool's read must have its client's setting, and a pool must keep to its limit. Under a
// read-only rule nothing may write or pin. Each database has its own history, which is checked separately.
//
// --planted puts each mistake of planted.ts into core, in memory, and prints the first seed that catches it.
// Not modelled: real drivers, ORMs, streams, onWrite, models bound to a database, balancers and servers without positions.
import { availableParallelism } from 'node:os'
import { parseArgs } from 'node:util'
import { PLANTED } from './planted.ts'
import { bundle, runInThread } from './threads.ts'

const { values } = parseArgs({
  options: {
    seeds: { type: 'string', default: '100000' },
    from: { type: 'string', default: '1' },
    seed: { type: 'string' },
    threads: { type: 'string', default: String(availableParallelism()) },
    failures: { type: 'string', default: '1' },
    planted: { type: 'boolean', default: false },
    only: { type: 'string', default: '' },
  },
})

function count(option: 'seeds' | 'from' | 'seed' | 'threads' | 'failures'): number {
  const value = Number(values[option])
  if (Number.isSafeInteger(value) && value > 0) return value
  console.error(`--${option} must be a whole number above 0.`)
  process.exit(2)
}

const isReplay = values.seed !== undefined
const [from, seeds] = isReplay ? [count('seed'), 1] : [count('from'), count('seeds')]

async function catchPlanted(): Promise<boolean> {
  const faults = PLANTED.filter(({ name }) => name.includes(values.only))
  if (faults.length === 0) {
    console.error('--only must be part of the name of a fault in planted.ts.')
    process.exit(2)
  }
  let caught = 0
  for (const fault of faults) {
    const [failure] = (await runInThread(await bundle(fault), { from, seeds, failures: 1 })).failures
    if (failure !== undefined) caught++
    console.log(`${fault.name}: ${failure === undefined ? 'MISSED' : `seed ${failure.seed} breaks "${failure.rule}"`}`)
  }
  console.log(`${caught} of ${faults.length} planted faults were caught.`)
  return caught === faults.length
}

async function runSeeds(): Promise<boolean> {
  const [script, startedAt] = [await bundle(), performance.now()]
  const share = Math.ceil(seeds / count('threads'))
  const batches = Array.from({ length: Math.ceil(seeds / share) }, (_, index) => ({
    from: from + index * share,
    seeds: Math.min(share, seeds - index * share),
    failures: count('failures'),
    events: isReplay ? Number.POSITIVE_INFINITY : undefined,
  }))
  const tallies = await Promise.all(batches.map((batch) => runInThread(script, batch)))
  const total = (key: 'seeds' | 'reads' | 'onReplicas') => tallies.reduce((sum, tally) => sum + tally[key], 0)
  const failures = tallies.flatMap((tally) => tally.failures)
  for (const { trace } of failures) console.log(`${trace}\n`)
  console.log(
    `${total('seeds')} seeds in ${((performance.now() - startedAt) / 1000).toFixed(1)} s, ${failures.length} failed. ` +
      `Replicas answered ${total('onReplicas')} of the ${total('reads')} reads made among faults.`,
  )
  return failures.length === 0
}

process.exitCode = (await (values.planted ? catchPlanted() : runSeeds())) ? 0 : 1
