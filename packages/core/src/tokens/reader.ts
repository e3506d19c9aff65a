import type { MonitorContext } from '../monitor/context.ts'
import type { Monitor } from '../monitor/monitor.ts'
import type { RequestState } from '../scope/request-state.ts'
import { Beat } from '../servers/heartbeat-position.ts'
import type { Instant } from '../time.ts'
import { decodeToken, EVERY_DATABASE, MAX_TOKEN_LENGTH, type TokenEntry } from './format.ts'
import type { PrimaryFingerprint } from './primary-fingerprint.ts'
import { TokenRequirement } from './requirement.ts'

const REMEMBERED_TOKENS = 1024

interface Remembered {
  readonly secrets: readonly string[] | undefined
  readonly requirements: readonly TokenRequirement[]
}

/** Reads the tokens that requests bring. A client sends one token many times, so it is checked once. */
export class TokenReader {
  readonly #database: string
  readonly #monitor: Monitor
  readonly #fingerprint: PrimaryFingerprint
  readonly #context: MonitorContext
  #recent = new Map<string, Remembered>()
  #older = new Map<string, Remembered>()

  constructor(database: string, monitor: Monitor, fingerprint: PrimaryFingerprint, context: MonitorContext) {
    this.#database = database
    this.#monitor = monitor
    this.#fingerprint = fingerprint
    this.#context = context
  }

  /** What a request's tokens still ask of a replica. This holds after the request has ended, too. */
  requirementsOf(request: RequestState | undefined, at: Instant): readonly TokenRequirement[] | undefined {
    if (request === undefined || request.tokens.length === 0) return undefined
    const date = this.#context.clock.date()
    const all = request.tokens.flatMap((token) => this.#read(token, request, at))
    return all.filter((requirement) => requirement.holds(this.#monitor.topology, at, date))
  }

  #read(token: string, request: RequestState, at: Instant): readonly TokenRequirement[] {
    if (token.length > MAX_TOKEN_LENGTH) return []
    const secrets = request.secrets ?? this.#context.settings.secret
    const recent = this.#recent.get(token)
    const known = recent ?? this.#older.get(token)
    const usable = known !== undefined && sameSecrets(known.secrets, secrets)
    const remembered = usable ? known : { secrets, requirements: this.#decode(token, secrets, at) }
    if (remembered !== recent) this.#remember(token, remembered)
    return remembered.requirements
  }

  #decode(token: string, secrets: readonly string[] | undefined, at: Instant): TokenRequirement[] {
    return decodeToken(token, secrets)
      .filter((entry) => entry.database === this.#database || entry.database === EVERY_DATABASE)
      .map((entry) => new TokenRequirement(this.#comparable(entry), at, this.#fingerprint, this.#context))
  }

  /** While a deployment turns the heartbeat on or off, the other kind of position would pass for a forged one. */
  #comparable(entry: TokenEntry): TokenEntry {
    const usesBeats = this.#context.settings.positions === 'heartbeat'
    return entry.position instanceof Beat === usesBeats ? entry : { ...entry, position: undefined }
  }

  #remember(token: string, remembered: Remembered): void {
    if (this.#recent.size >= REMEMBERED_TOKENS) {
      this.#older = this.#recent
      this.#recent = new Map()
    }
    // A copy: a slice of a header would keep the whole header in memory.
    this.#recent.set(Buffer.from(token).toString(), remembered)
  }
}

function sameSecrets(a: readonly string[] | undefined, b: readonly string[] | undefined): boolean {
  return a === b || (a?.length === b?.length && a?.every((secret, index) => secret === b?.[index]) === true)
}
