import type { Node } from '../connections/node.ts'
import type { Settings } from '../options/settings.ts'
import { heartbeatOf } from '../servers/heartbeat-table.ts'
import { factsOf, isOut, type NodeFacts, type ReplicaState, type Topology } from '../topology/topology.ts'
import type { Reporter } from './reporter.ts'

const ADVICE = {
  down: 'Check its host and port, and that it is running. It rejoins by itself.',
  misconfigured: 'Check its URL, password and database; `npx readsplit doctor` can help.',
  promoted: 'Make it follow the primary again, or remove it.',
}

/** A replica that is this far beyond `maxLagMs` is unlikely to be just busy. */
const STUCK_AFTER_MS = 30_000

/** Tells listeners and operators about the changes in one database's topology that matter. */
export class Announcer {
  readonly #database: string
  readonly #settings: Settings
  readonly #reporter: Reporter
  readonly #announced = new WeakMap<Node, 'up' | 'down'>()

  constructor(database: string, settings: Settings, reporter: Reporter) {
    this.#database = database
    this.#settings = settings
    this.#reporter = reporter
  }

  announce(node: Node, before: Topology, after: Topology): void {
    const [was, is] = [factsOf(before, node.id), factsOf(after, node.id)]
    if (is.reading !== was.reading) this.#heartbeat(node, is, after)
    if (node.id === after.primary) {
      this.#announced.delete(node)
      if (is.fault !== was.fault && is.state === 'down') this.#primaryDown(node, is)
      const caution = is.reading?.caution
      if (caution !== undefined && caution !== was.reading?.caution) this.#primaryCaution(node, caution)
      return
    }
    if (is.verdicts !== was.verdicts || is.state !== was.state) this.#judged(node, is)
    if (is.verdicts !== was.verdicts && is.state === 'lagging') this.#lacking(node, is, after)
    const [from, to] = [was.reading?.position, is.reading?.position]
    const topic = this.#reporter.topics.position
    if (topic.wanted && from !== undefined && to !== undefined && from.text !== to.text && !isOut(is.state)) {
      topic.emit({ database: this.#database, node: node.name, position: to.text })
    }
  }

  /** What is wrong on the primary is usually wrong on its replicas too, and one fix mends all. */
  #heartbeat({ id, title }: Node, { reading, state }: NodeFacts, topology: Topology): void {
    const fault = heartbeatOf(reading)?.fault
    if (fault === undefined || isOut(state)) return
    const isPrimary = id === topology.primary
    if (!isPrimary && heartbeatOf(factsOf(topology, topology.primary).reading)?.fault !== undefined) return
    const message =
      `${isPrimary ? 'The' : 'Replica'} ${title} has no heartbeat: ${fault.why}. Lag is not measured, and reads that ` +
      `need a position use the primary. ${fault.fix}`
    this.#reporter.warn('READSPLIT_NO_POSITIONS', `${this.#database} heartbeat ${fault.kind}`, message)
  }

  /** A caution's first sentence may name GTIDs that change with every probe, so it is said once for each fix. */
  #primaryCaution({ title }: Node, caution: string): void {
    const fix = caution.slice(caution.indexOf('. '))
    this.#reporter.warn('READSPLIT_DOUBTFUL_REPLICA', `${title}${fix}`, `On the ${title}, ${caution}.`)
  }

  #primaryDown({ name, title }: Node, { fault }: NodeFacts): void {
    // A read-only deployment is expected to run without its primary.
    if (this.#settings.readOnly !== undefined) return
    const message = `The ${name === 'primary' ? title : `primary, ${title},`} does not answer probes: ${fault?.message}. Until it does, replica lag cannot be measured.`
    this.#reporter.warn('READSPLIT_PRIMARY_UNAVAILABLE', title, message)
  }

  #judged(node: Node, { state, fault, lagMs = 0, whyWindow, reading }: NodeFacts): void {
    const { maxLagMs, stickyMs } = this.#settings
    if (isOut(state)) {
      this.#down(node, state, fault?.message ?? '')
      const message = `Replica ${node.title} gets no reads: ${fault?.message}. ${ADVICE[state]}`
      this.#reporter.warn('READSPLIT_REPLICA_UNAVAILABLE', `${node.title} ${state}`, message)
    }
    // Just after a start or a sleep, it may only be that nothing is proven yet.
    if (state === 'lagging' && lagMs >= maxLagMs) this.#down(node, state, `it is at least ${lagMs} ms behind`)
    if (reading?.caution !== undefined) {
      const message = `Replica ${node.title}: ${reading.caution}.`
      this.#reporter.warn('READSPLIT_DOUBTFUL_REPLICA', message, message)
    }
    if (state !== 'healthy') return
    if (whyWindow !== undefined) {
      const advice = whyWindow.includes('several servers')
        ? 'List each replica by its own address, or set positions: false to accept this.'
        : "Set positions: 'heartbeat' to measure it, or positions: false to accept this."
      this.#reporter.warn(
        'READSPLIT_NO_POSITIONS',
        `${this.#database} ${whyWindow}`,
        `Replication positions are unavailable for ${node.title}: ${whyWindow}. Its lag is not measured, and reads ` +
          `stay on the primary for stickyMs (${stickyMs} ms) after a write. ${advice}`,
      )
    }
    if (this.#announced.get(node) === 'up') return
    this.#announced.set(node, 'up')
    this.#reporter.topics['replica-up'].emit({ database: this.#database, node: node.name })
  }

  #lacking({ title }: Node, { reading, lagMs = 0 }: NodeFacts, { samples }: Topology): void {
    const overMs = lagMs - this.#settings.maxLagMs
    const position = reading?.position
    if (overMs < 0 || position?.lacking === undefined) return
    const missed = samples.find(({ shippable }) => !position.covers(shippable))
    const lack = missed && position.lacking(missed.shippable)
    if (lack === undefined || (!lack.isGap && overMs < STUCK_AFTER_MS)) return
    const message =
      `Replica ${title} gets no reads: it lacks the GTIDs ${lack.gtids}. Check that it replicates from this primary. ` +
      'If it has that data, as after a restore, add them to its gtid_purged (MySQL) or gtid_slave_pos (MariaDB).'
    this.#reporter.warn('READSPLIT_REPLICA_UNAVAILABLE', `${title} lacking`, message)
  }

  #down(node: Node, state: ReplicaState, detail: string): void {
    if (this.#announced.get(node) === 'down') return
    this.#announced.set(node, 'down')
    this.#reporter.topics['replica-down'].emit({ database: this.#database, node: node.name, state, detail })
  }
}
