import { causesOf, isConnectionFailure, recognise } from './failure.ts'
import { Beat, SERIES_LENGTH, seriesOf } from './heartbeat-position.ts'
import {
  CREATE_HEARTBEAT,
  denied,
  type HeartbeatFault,
  type HeartbeatReading,
  type HeartbeatTable,
  MISSING,
  type Refusal,
  type Survey,
  type Use,
} from './heartbeat-table.ts'
import type { SeenBeats } from './seen-beats.ts'
import type { Query, Reader, Reading, Server } from './server.ts'

/** An operator can change settings and grants while a server runs, so they are asked for again this often. */
const PROBES_PER_SURVEY = 1000
const MOST_TRIES = 10
const MOST_PROBES_SKIPPED = 1024
/** Other processes may have seen higher beats than this one, so a row that was set back is moved well past them. */
const LEAP_AFTER_SETBACK = 1_000_000n

const SET_BACK =
  'the row in readsplit_heartbeat went back to a beat that it has had before, so each replica must show a new one. ' +
  'Never write or delete that row yourself, and after a restore, rebuild the replicas'

const LOCKED =
  'the heartbeat could not be raised in time, and until it is, no replica is known to be fresh. ' +
  'End any transaction that holds a lock on readsplit_heartbeat'

/** What the table gave in one probe. */
interface Outcome {
  readonly beat?: Beat
  readonly fault?: HeartbeatFault
  /** A raise was due, and none was made. */
  readonly isIdle?: boolean
  readonly wasSetBack?: boolean
  readonly caution?: string | undefined
}

/** Reads one node as its kind of server is read, with the heartbeat in place of that server's positions. */
export class Heartbeat {
  readonly #server: Server
  readonly #table: HeartbeatTable
  readonly #use: Use
  readonly #base: Reader
  readonly #lockTimeoutMs: number
  readonly #seenBeats: SeenBeats
  #known: { readonly identity: string; readonly survey: Survey; probes: number } | undefined
  /** The table has failed in a way that the survey did not foresee. The server logs each failure, so retries get rarer. */
  #failed: { readonly fault: HeartbeatFault; readonly skipped: number; left: number } | undefined

  constructor(server: Server, table: HeartbeatTable, use: Use, lockTimeoutMs: number, seenBeats: SeenBeats) {
    this.#server = server
    this.#table = table
    this.#use = use
    this.#base = server.reader(use === 'follow' ? 'replica' : 'primary')
    this.#lockTimeoutMs = lockTimeoutMs
    this.#seenBeats = seenBeats
  }

  async read(query: Query, idle = false): Promise<HeartbeatReading> {
    const reading = await this.#base(query, idle)
    const survey = await this.#survey(query, reading)
    const { beat, fault, isIdle, wasSetBack, caution } = await this.#consult(query, reading, survey, idle)
    if (beat !== undefined) this.#seenBeats.note(beat.value)
    // Changes that the primary does not pass on escape the heartbeat too. Its other cautions are about GTIDs.
    const primarysCaution = reading.hasUnloggedWrites ? reading.caution : caution
    return {
      ...reading,
      position: beat,
      shippable: beat,
      committed: undefined,
      ceiling: undefined,
      applied: beat && new Beat(beat.value, 'count'),
      hasSharedDomain: undefined,
      isIdle,
      wasSetBack,
      caution: this.#use === 'follow' ? withoutGtids(reading.caution) : primarysCaution,
      unavailable: fault?.why,
      heartbeat: { fault },
    }
  }

  async #survey(query: Query, { identity, subscriber }: Reading): Promise<Survey> {
    const known = this.#known
    if (known?.identity === identity && ++known.probes < PROBES_PER_SURVEY) return known.survey
    const survey = await this.#table.survey(query, this.#use)
    // A subscription can start to copy a table at any time.
    const isSettled = survey.fault === undefined && !subscriber
    this.#known = isSettled ? { identity, survey, probes: 0 } : undefined
    return survey
  }

  async #consult(query: Query, reading: Reading, survey: Survey, idle: boolean): Promise<Outcome> {
    if (survey.fault !== undefined) return { fault: survey.fault }
    if (this.#failed !== undefined && this.#failed.left-- > 0) return { fault: this.#failed.fault }
    // A privileged account could write to a demoted server, and make it differ from its successor.
    const takesWrites = reading.standby !== true && reading.writable !== false
    const raises = this.#use === 'raise' && takesWrites
    try {
      const outcome =
        raises && !idle
          ? await this.#raise(query, reading, survey)
          : { beat: await this.#readBeat(query), isIdle: raises && idle }
      this.#failed = undefined
      return outcome
    } catch (error) {
      this.#known = undefined
      return { fault: this.#faultOf(error, survey) }
    }
  }

  async #raise(query: Query, { identity, database }: Reading, survey: Survey): Promise<Outcome> {
    const series = seriesOf(`${survey.group ?? identity}/${database}`)
    const highest = this.#seenBeats.highestIn(series)
    let wasSetBack = false
    for (let tries = 0; tries < MOST_TRIES; tries++) {
      try {
        const leastCount = wasSetBack ? highest - series + LEAP_AFTER_SETBACK : 0n
        const value = await this.#table.raise(query, { series, leastCount, lockTimeoutMs: this.#lockTimeoutMs }, survey)
        if (value === undefined) await this.#table.insert(query, series)
        else if (value <= highest) wasSetBack = true
        else if (value < series + SERIES_LENGTH) {
          return { beat: new Beat(value, 'raised'), wasSetBack, caution: wasSetBack ? SET_BACK : undefined }
        }
      } catch (error) {
        if (recognise(error, this.#server.failureOf)?.kind === 'read-only') return { beat: await this.#readBeat(query) }
        const refusal = this.#refusalOf(error)
        if (refusal === 'locked') return { beat: await this.#readBeat(query), isIdle: true, caution: LOCKED }
        if (refusal !== 'contended') throw error
      }
    }
    return { beat: await this.#readBeat(query), isIdle: true }
  }

  async #readBeat(query: Query): Promise<Beat> {
    return new Beat((await this.#table.read(query)) ?? 0n, 'seen')
  }

  #refusalOf(error: unknown): Refusal | undefined {
    return causesOf(error)
      .map(this.#table.refusalOf)
      .find((refusal) => refusal !== undefined)
  }

  /** A lost connection or a lock says nothing about the table, so such an error is thrown again and fails the probe. */
  #faultOf(error: unknown, { account }: Survey): HeartbeatFault {
    const failure = recognise(error, this.#server.failureOf)
    const refusal = this.#refusalOf(error)
    const isPassing = failure === undefined || refusal === 'contended' || refusal === 'locked'
    if (isPassing || isConnectionFailure(failure)) throw error
    let fault: HeartbeatFault = {
      kind: 'unusable',
      why: `readsplit_heartbeat cannot be used (error ${failure.code})`,
      fix: `Make it an ordinary table, with no trigger or row policy: ${CREATE_HEARTBEAT}`,
    }
    if (refusal === 'missing') fault = MISSING
    if (refusal === 'denied') fault = denied(this.#use, account)
    const isLogged = this.#table.logsErrors || refusal === undefined
    const skipped = isLogged ? Math.min(MOST_PROBES_SKIPPED, (this.#failed?.skipped ?? 1) * 4) : 0
    this.#failed = isLogged ? { fault, skipped, left: skipped } : undefined
    return fault
  }
}

/** A filter hides changes from the heartbeat too, but how a replica keeps its GTIDs no longer matters. */
function withoutGtids(caution: string | undefined): string | undefined {
  const kept = caution?.split('. Also, ').filter((each) => !each.includes('MASTER_USE_GTID'))
  return kept?.join('. Also, ') || undefined
}
