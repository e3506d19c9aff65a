import { SERIES_LENGTH } from './heartbeat-position.ts'

/** Each new primary starts a series, and only recent ones can still be raised. */
const MOST_SERIES = 32

/**
 * The highest beat of each series that this process has seen on any of one database's servers. If somebody sets the
 * row back, a paused replica may already show the beats up to there, so raising the row to one of them proves nothing.
 */
export class SeenBeats {
  readonly #highest = new Map<bigint, bigint>()

  highestIn(series: bigint): bigint {
    return this.#highest.get(series) ?? series
  }

  note(beat: bigint): void {
    const series = beat - (beat % SERIES_LENGTH)
    const highest = this.highestIn(series)
    // A map keeps the order of insertion, so the series that was seen longest ago comes first.
    this.#highest.delete(series)
    this.#highest.set(series, beat > highest ? beat : highest)
    if (this.#highest.size > MOST_SERIES) this.#highest.delete(this.#highest.keys().next().value as bigint)
  }
}
