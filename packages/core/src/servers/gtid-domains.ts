import { formatGtids, type Gtid, parseGtids, reaches } from './mariadb-gtid.ts'
import type { Lack, Position } from './position.ts'

/** The domains in which a primary, whose `server_id` is `server`, is applying another server's transactions. */
export interface Importing {
  readonly server: string
  readonly domains: ReadonlySet<string>
}

interface PrimaryDomains {
  readonly position: GtidDomains
  readonly ceiling: GtidDomains
  /** What it applied as a replica under higher numbers than its binary log has. */
  readonly beyond: string
  /** The domains in which several servers write at once, so that a higher number need not be a later transaction. */
  readonly shared: readonly string[]
}

/** What a server says besides the last transaction in each domain. */
interface Details {
  /** Transactions that vouch only for themselves, such as a replica's own, since a stray write takes any number. */
  readonly written?: readonly Gtid[]
  /** The last transaction of each server in each domain of its binary log. */
  readonly logged?: readonly Gtid[]
  /** In a ceiling, the last transaction of each server that a replica of this primary can have. */
  readonly history?: readonly Gtid[]
  /** A primary's shared domains, each with the last transaction that the primary itself wrote there. */
  readonly shared?: ReadonlyMap<string, Gtid | undefined>
}

/** MariaDB's position: the last transaction in each replication domain. */
export class GtidDomains implements Position {
  readonly text: string
  readonly #domains = new Map<string, Gtid>()
  readonly #details: Details
  #inToken: Position | undefined = this

  /** Where a domain is given twice, the higher number counts. */
  static parse(value: string, written = '', logged = ''): GtidDomains | undefined {
    const gtids = parseGtids(value)
    return gtids && new GtidDomains(gtids, { written: parseGtids(written) ?? [], logged: parseGtids(logged) ?? [] })
  }

  /**
   * Without log_slave_updates, what a primary applied as a replica is in `applied` alone. If that is beyond its binary
   * log, either it has not written since, or its numbering was reset and new writes hide below. Nothing tells which,
   * so those transactions are demanded of a replica by `position`, and held against it by `ceiling`.
   */
  static ofPrimary(
    lastLogged: string,
    applied: string,
    state: string,
    importing?: Importing,
  ): PrimaryDomains | undefined {
    const [last, inherited, logged] = [lastLogged, applied, state].map(parseGtids)
    if (last === undefined || inherited === undefined || logged === undefined) return undefined
    const unlogged = inherited.filter((gtid) => !reaches(logged, gtid))
    const beyond = unlogged.filter((gtid) =>
      last.some(({ domain, sequence }) => domain === gtid.domain && sequence < gtid.sequence),
    )
    const shared = sharedDomains(last, logged, importing)
    const position = new GtidDomains([...last, ...unlogged], { logged, shared })
    // A token is compared by its numbers alone. In a shared domain, only the primary's own write is sure to have a
    // higher number than all before it. Version 0.1.0 takes a token for forged if it names more than the binary log.
    const endsInImport = last.some(({ domain, server }) => shared.has(domain) && server !== importing?.server)
    position.#inToken = beyond.length > 0 || endsInImport ? undefined : new GtidDomains(last, {})
    const history = [...last, ...logged, ...unlogged.filter((gtid) => !beyond.includes(gtid))]
    return {
      position,
      ceiling: new GtidDomains([...last, ...logged, ...unlogged], { written: logged, history }),
      beyond: formatGtids(beyond),
      shared: [...shared.keys()],
    }
  }

  private constructor(gtids: readonly Gtid[], details: Details) {
    for (const gtid of gtids) {
      if (gtid.sequence > (this.#domains.get(gtid.domain)?.sequence ?? -1n)) this.#domains.set(gtid.domain, gtid)
    }
    this.text = `mariadb:${formatGtids(this.#domains.values())}`
    this.#details = details
  }

  covers(other: Position): boolean {
    if (!(other instanceof GtidDomains)) return false
    for (const wanted of other.#domains.values()) if (!this.#has(wanted, other.#details)) return false
    return true
  }

  exceeds(other: Position): boolean {
    if (!(other instanceof GtidDomains)) return false
    if (other.#domains.size === 0) return this.#domains.size > 0
    const { history } = other.#details
    for (const [domain, theirs] of other.#domains) {
      const own = this.#domains.get(domain)
      if (own === undefined) continue
      // A low number from a server that the primary has stopped following lies on another branch.
      const isKnown = history === undefined ? own.sequence <= theirs.sequence : reaches(history, own)
      if (!isKnown) return true
    }
    return false
  }

  lacking(other: Position): Lack | undefined {
    if (!(other instanceof GtidDomains)) return undefined
    const missing = [...other.#domains.values()].filter((gtid) => !this.#has(gtid, other.#details))
    if (missing.length === 0) return undefined
    return { gtids: formatGtids(missing), isGap: missing.some(({ domain }) => !this.#domains.has(domain)) }
  }

  forToken(): Position | undefined {
    return this.#inToken
  }

  #has(wanted: Gtid, { shared, logged = [] }: Details): boolean {
    if (shared?.has(wanted.domain) && reaches(logged, wanted)) {
      return this.#hasInSharedDomain(wanted, shared.get(wanted.domain), logged)
    }
    const own = this.#domains.get(wanted.domain)
    // One number from two servers is two different transactions.
    if (own !== undefined && (own.sequence > wanted.sequence || own.text === wanted.text)) return true
    return this.#wrote(wanted)
  }

  /** Only one server's numbers are in order here, so this goes by what the primary had logged of each server. */
  #hasInSharedDomain(wanted: Gtid, primarysOwn: Gtid | undefined, primarysLog: readonly Gtid[]): boolean {
    const applied = this.#domains.get(wanted.domain)
    if (applied === undefined) return false
    // A transaction that the primary had not logged yet comes after all that it had.
    const isFarEnough = reaches([applied], wanted) || !reaches(primarysLog, applied)
    // A replica that follows the other server directly gets that server's transactions, but none of the primary's.
    const hasPrimarysOwn = primarysOwn === undefined || reaches([applied, ...(this.#details.logged ?? [])], primarysOwn)
    if (isFarEnough) return hasPrimarysOwn
    // In a ring, the replica is itself the other server.
    return this.#wrote(wanted) && primarysOwn !== undefined && reaches([applied], primarysOwn)
  }

  #wrote(wanted: Gtid): boolean {
    return this.#details.written?.some(({ text }) => text === wanted.text) === true
  }
}

/** A domain is shared if the primary both writes and imports there, or if its last number is not the highest. */
function sharedDomains(
  last: readonly Gtid[],
  logged: readonly Gtid[],
  importing: Importing | undefined,
): Map<string, Gtid | undefined> {
  const shared = new Map<string, Gtid | undefined>()
  for (const { domain, server, sequence } of last) {
    const inDomain = logged.filter((gtid) => gtid.domain === domain)
    const own = inDomain.find((gtid) => gtid.server === importing?.server)
    const isOutOfOrder = inDomain.some((gtid) => gtid.server !== server && gtid.sequence >= sequence)
    if (isOutOfOrder || (own !== undefined && importing?.domains.has(domain))) shared.set(domain, own)
  }
  return shared
}
