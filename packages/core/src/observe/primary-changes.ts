import type { Node } from '../connections/node.ts'
import type { Reading } from '../servers/server.ts'
import { factsOf, type NodeId, type Topology } from '../topology/topology.ts'
import { describeNoPrimary } from './no-primary.ts'
import type { Reporter } from './reporter.ts'

/** Tells listeners and operators who takes one database's writes, and of any other server that could. */
export class PrimaryChangeAnnouncer {
  readonly #database: string
  readonly #reporter: Reporter
  readonly #nodeOf: (node: NodeId) => Node
  #last: { readonly node: Node; readonly reading?: Reading }

  constructor(database: string, reporter: Reporter, primary: Node, nodeOf: (node: NodeId) => Node) {
    this.#database = database
    this.#reporter = reporter
    this.#nodeOf = nodeOf
    this.#last = { node: primary }
  }

  announce(before: Topology, after: Topology): void {
    const { noPrimary, term } = after.leadership
    if (noPrimary === undefined) {
      this.#holder(after)
      if (after.limits.failover) this.#rivals(before, after)
    } else if (noPrimary.cause !== 'asking' && noPrimary.cause !== 'none') {
      const code = noPrimary.cause === 'several' ? 'READSPLIT_SEVERAL_PRIMARIES' : 'READSPLIT_PRIMARY_UNAVAILABLE'
      const why = describeNoPrimary(after, (node) => this.#nodeOf(node).title)
      this.#reporter.warn(code, `${term} ${why}`, `The database ${this.#database} takes no writes: ${why}`)
    }
  }

  #holder(topology: Topology): void {
    const { reading } = factsOf(topology, topology.primary)
    if (reading === undefined || reading.writable === false || reading === this.#last.reading) return
    const [node, { node: previous, reading: earlier = reading }] = [this.#nodeOf(topology.primary), this.#last]
    this.#last = { node, reading }
    // A restart gives PostgreSQL a new identity too, but no new timeline.
    const isRestart = reading.timeline !== undefined && reading.timeline.id === earlier.timeline?.id
    const isSame = reading.identity === earlier.identity || (isRestart && reading.cluster === earlier.cluster)
    if (node === previous && isSame) return
    const { name, endpoint } = node
    const event = { database: this.#database, node: name, previous: previous.name, address: endpoint.address }
    this.#reporter.topics['primary-changed'].emit(event)
  }

  #rivals(before: Topology, after: Topology): void {
    for (const [node, { state, verdicts }] of after.nodes) {
      const isNews = verdicts !== factsOf(before, node).verdicts || before.leadership.noPrimary !== undefined
      if (state !== 'promoted' || !isNews) continue
      const [rival, primary] = [this.#nodeOf(node).title, this.#nodeOf(after.primary).title]
      const message = `${rival} is writable too. Writes go to ${primary} alone. Make the other follow it, or remove it.`
      this.#reporter.warn('READSPLIT_SEVERAL_PRIMARIES', message, message)
    }
  }
}
