import type { Importing } from './gtid-domains.ts'
import { type Gtid, parseGtids, reaches } from './mariadb-gtid.ts'
import { type Query, textOf } from './server.ts'

const APPLIERS = "/* readsplit:probe */ SHOW GLOBAL STATUS LIKE 'Slaves_running'"

export interface Imports extends Importing {
  /** Whether it has imported, into a domain of its binary log, transactions that the log leaves out. */
  readonly areUnlogged: boolean
}

/**
 * Finds out whether a MariaDB primary also replicates from another server, as it does during a migration. A promoted
 * replica shows the same GTIDs, but has no applier running, and its gtid_slave_pos stands still.
 */
export class ImportDetector {
  /** Its gtid_slave_pos at the last probe, if it was writable then. */
  #applied: readonly Gtid[] | undefined
  /** A domain stays here after the imports have stopped, because a replica may lack them for good. */
  readonly #seenImporting = new Set<string>()
  /** Once no applier runs, one that starts later is noticed by what it applies, so the server is not asked again. */
  #isApplierStopped = false

  async read(column: (name: string) => string, query: Query): Promise<Imports> {
    const server = column('server')
    if (column('read_only') === 'y') {
      this.#applied = undefined
      this.#isApplierStopped = false
      return { server, domains: this.#seenImporting, areUnlogged: false }
    }
    const [last = [], applied = [], logged = []] = ['position', 'applied', 'history'].map((name) =>
      parseGtids(column(name)),
    )
    // In a ring, the primary's own transactions come back to it.
    const foreign = applied.filter((gtid) => gtid.server !== server)
    for (const { domain, text } of foreign) {
      if (this.#applied?.every((gtid) => gtid.text !== text)) this.#seenImporting.add(domain)
    }
    this.#applied = applied

    const isLeftOut = (gtid: Gtid): boolean =>
      column('logs_applied') === 'n' && !reaches(logged, gtid) && last.some(({ domain }) => domain === gtid.domain)
    const followsOwnWrite = (gtid: Gtid): boolean =>
      reaches(last, gtid) && logged.some((own) => own.domain === gtid.domain && own.server === server)
    const domains = new Set(this.#seenImporting)
    const doubtful = foreign.filter((gtid) => !domains.has(gtid.domain) && (isLeftOut(gtid) || followsOwnWrite(gtid)))
    if (doubtful.length > 0 && (await this.#isApplierRunning(query))) {
      for (const { domain } of doubtful) domains.add(domain)
    }
    return { server, domains, areUnlogged: foreign.some((gtid) => domains.has(gtid.domain) && isLeftOut(gtid)) }
  }

  async #isApplierRunning(query: Query): Promise<boolean> {
    this.#isApplierStopped ||= !(Number(textOf((await query(APPLIERS))[0], 'Value')) > 0)
    return !this.#isApplierStopped
  }
}
