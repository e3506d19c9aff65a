import { Chance } from './chance.ts'
import { check, type Violation } from './checker/check.ts'
import { type Family, type Features, History, type Options } from './history.ts'
import { Loop } from './loop.ts'
import { Cluster } from './model/cluster.ts'
import { Process } from './process.ts'
import { stillTaken } from './still-taken.ts'

/** The router's own, but for a strategy that a script can foresee. */
export const DEFAULTS: Options = {
  consistency: 'session',
  maxWaitMs: 50,
  maxLagMs: 5000,
  probeTimeoutMs: 1000,
  stickyMs: 5000,
  fallback: 'primary',
  afterWrite: 'primary',
  strategy: 'round-robin',
}

export interface Layout extends Features {
  readonly family: Family
  readonly options: Options
  readonly replicas: number
  /** How far each process's wall clock is off. */
  readonly skews: readonly number[]
}

export interface World {
  /** The main database's. */
  readonly cluster: Cluster
  readonly clusters: readonly Cluster[]
  readonly processes: readonly Process[]
}

export interface Outcome {
  /** That of the database with the violation, or else of the main one. */
  readonly history: History
  readonly violation: Violation | undefined
}

/** Builds a world, plays `script` in it, closes the routers and checks the history. One runs at a time. */
export async function play(seed: number, layout: Layout, script: (world: World) => Promise<void>): Promise<Outcome> {
  const [loop, chance] = [new Loop(), new Chance(seed)]
  const { family, options, pool, readOnly, databases } = layout
  const clusters = ['default', ...(databases ?? [])].map((name, index) => {
    const history = new History(family, options, { pool, readOnly, databases }, name)
    return new Cluster(loop, chance, history, layout.replicas, 100 * index + 1)
  })
  const cluster = clusters[0]!
  const { history } = cluster
  const processes = layout.skews.map((skew, index) => new Process(index + 1, clusters, skew))
  const whole = async () => {
    await script({ cluster, clusters, processes })
    // A client that has been given back finishes its turn first.
    await loop.sleep(0)
    history.leftovers.push(...processes.flatMap(stillTaken))
    await Promise.all(processes.map((each) => each.close()))
    await loop.sleep(10)
    if (loop.timers > 0) history.leftovers.push(`${loop.timers} timers are set after closing`)
    for (const { id, connections } of clusters.flatMap(({ servers }) => servers)) {
      if (connections.size > 0) history.leftovers.push(`s${id} has ${connections.size} connections after closing`)
    }
  }
  const { emitWarning } = process
  process.emitWarning = () => {}
  try {
    await loop.run(whole())
    return check(clusters.map((each) => each.history)) ?? { history, violation: undefined }
  } catch (error) {
    const text = (error as Error).stack ?? String(error)
    return { history, violation: { rule: 'the run ends', at: loop.now(), text } }
  } finally {
    process.emitWarning = emitWarning
  }
}
