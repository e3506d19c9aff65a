import type { MonitorContext } from '../monitor/context.ts'
import type { Monitor } from '../monitor/monitor.ts'
import type { Pin } from '../scope/pin.ts'
import type { RequestState } from '../scope/request-state.ts'
import { currentScope } from '../scope/scope.ts'
import { type Clock, SYSTEM_CLOCK } from '../time.ts'
import type { Sample } from '../topology/samples.ts'
import { decodeToken, encodeToken, type TokenEntry } from './format.ts'
import { tokenLifetimeMs } from './lifetime.ts'
import type { PrimaryFingerprint } from './primary-fingerprint.ts'

/** Turns a request's writes to one database into that database's place in a token. */
export class TokenIssuer {
  readonly secrets: readonly string[] | undefined
  readonly #database: string
  readonly #monitor: Monitor
  readonly #fingerprint: PrimaryFingerprint
  readonly #context: MonitorContext

  constructor(database: string, monitor: Monitor, fingerprint: PrimaryFingerprint, context: MonitorContext) {
    this.#database = database
    this.#monitor = monitor
    this.#fingerprint = fingerprint
    this.#context = context
    this.secrets = context.settings.secret
  }

  async issue(pin: Pin): Promise<TokenEntry> {
    const { settings, clock } = this.#context
    // No position covers a write that has not committed, and waiting for a transaction from inside it would deadlock.
    const measurable = settings.positions && pin.inFlight === 0 && this.#fingerprint.reading?.unavailable === undefined
    const sample = measurable ? await this.#sampleFor(pin) : undefined
    // The next request will bring this token, so start finding out which replicas have reached it.
    if (sample !== undefined) this.#monitor.hurry()
    const position = sample?.provesWrites ? sample.position : undefined
    const issuedAt = clock.date()
    return {
      database: this.#database,
      server: this.#fingerprint.text,
      issuedAt,
      expiresAt: Math.min(Number.MAX_SAFE_INTEGER, Math.ceil(issuedAt + tokenLifetimeMs(settings))),
      position: position?.forToken === undefined ? position : position.forToken(),
    }
  }

  // This token replaces the client's last, which may stand for a later write by an overlapping request. So an earlier
  // sample, though it covers this request's writes, is used only if the primary gives no new one.
  async #sampleFor({ settledAt }: Pin): Promise<Sample | undefined> {
    const monitor = this.#monitor
    const sample = (await monitor.sampleAfter(this.#context.clock.now())) ?? monitor.topology.samples.at(-1)
    return sample !== undefined && sample.at > settledAt ? sample : undefined
  }
}

function issuerOf(pin: Pin): TokenIssuer | undefined {
  return pin.issuer as TokenIssuer | undefined
}

/** A token for the request's own writes and those of the token it came with. Never rejects. */
export async function tokenFor(request: RequestState, clock: Clock = SYSTEM_CLOCK): Promise<string | undefined> {
  const pins = [...(request.pins?.values() ?? [])].filter((pin) => pin.writes > 0)
  const secrets = request.secrets ?? pins.map((pin) => issuerOf(pin)?.secrets).find((each) => each !== undefined)
  const own = await Promise.all(pins.flatMap((pin) => issuerOf(pin)?.issue(pin) ?? []))
  const liveIn = (token: string): TokenEntry[] => {
    return decodeToken(token, secrets).filter((entry) => entry.expiresAt > clock.date())
  }
  const live = request.tokens.flatMap(liveIn)
  // Passed on untouched, so that a forged token gains no signature.
  if (own.length === 0) return request.tokens.find((token) => liveIn(token).length > 0)
  const replaced = (old: TokenEntry): boolean => {
    return own.some((entry) => entry.database === old.database && entry.server === old.server)
  }
  return encodeToken([...own, ...live.filter((entry) => !replaced(entry))], secrets)
}

/** A string that stands for this request's writes, or `undefined` if there are none or there is no request. */
export async function getToken(): Promise<string | undefined> {
  const { request } = currentScope()
  return request === undefined ? undefined : tokenFor(request)
}
