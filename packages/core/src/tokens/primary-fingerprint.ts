import { createHash } from 'node:crypto'
import type { Monitor } from '../monitor/monitor.ts'
import type { Reading } from '../servers/server.ts'
import { type Instant, NEVER } from '../time.ts'

const STRANGERS_REMEMBERED_MS = 30_000
const MOST_STRANGERS = 1024
const MOST_FORMER = 8

/** The short hash that stands for a primary in tokens, and what to make of a token that names another. */
export class PrimaryFingerprint {
  readonly #monitor: Monitor
  #known = { identity: '', text: '' }
  /** The last few that have stood for this database's primary. */
  #former: readonly string[] = []
  /** When each other primary was first named by a token. */
  readonly #strangers = new Map<string, Instant>()

  constructor(monitor: Monitor) {
    this.#monitor = monitor
  }

  get reading(): Reading | undefined {
    return this.#monitor.factsOf(this.#monitor.watches.primary.node).reading
  }

  /** Empty until the primary has answered. */
  get text(): string {
    const { reading } = this
    if (reading === undefined) return ''
    const { identity, database } = reading
    if (identity !== this.#known.identity || this.#known.text === '') {
      this.#former = [this.#known.text, ...this.#former].filter(Boolean).slice(0, MOST_FORMER)
      this.#known = {
        identity,
        text: createHash('sha256').update(`${identity}/${database}`).digest('base64url').slice(0, 8),
      }
    }
    return this.#known.text
  }

  wasPrimary(fingerprint: string): boolean {
    return this.#former.includes(fingerprint)
  }

  /**
   * A token from another primary may mean that our connection still leads to one that has been replaced. Gives the
   * moment from which samples come from the right server: infinity until a new connection has settled that.
   */
  sureSince(fingerprint: string, at: Instant): Instant {
    if (fingerprint === this.text) return NEVER
    const { connectedAt, probe } = this.#monitor.watches.primary
    let namedAt = this.#strangers.get(fingerprint) ?? NEVER
    if (at - namedAt > STRANGERS_REMEMBERED_MS) {
      if (this.#strangers.size >= MOST_STRANGERS) this.#strangers.clear()
      this.#strangers.set(fingerprint, at)
      namedAt = at
    }
    if (connectedAt > namedAt) return connectedAt
    probe.reconnectSoon()
    return Number.POSITIVE_INFINITY
  }
}
