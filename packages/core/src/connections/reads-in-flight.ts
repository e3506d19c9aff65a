/** A read that was sent to a replica. It has `landed` once it has been answered, has failed or was abandoned. */
export interface Flight {
  /** Gives up on it, so that it is sent elsewhere. */
  readonly abandon: () => void
  landed: boolean
  newer: Flight | undefined
  older: Flight | undefined
}

/** A linked list. A Set or an array would rebuild its storage every few reads. */
export class ReadsInFlight {
  #newest: Flight | undefined

  get isEmpty(): boolean {
    return this.#newest === undefined
  }

  /** Oldest first. */
  get all(): Flight[] {
    const flights: Flight[] = []
    for (let flight = this.#newest; flight !== undefined; flight = flight.older) flights.push(flight)
    return flights.reverse()
  }

  add(abandon: () => void): Flight {
    const older = this.#newest
    const flight: Flight = { abandon, landed: false, newer: undefined, older }
    if (older !== undefined) older.newer = flight
    this.#newest = flight
    return flight
  }

  /** Returns false if the read had already been removed. */
  remove(flight: Flight): boolean {
    if (flight.landed) return false
    const { newer, older } = flight
    if (older !== undefined) older.newer = newer
    if (newer === undefined) this.#newest = older
    else newer.older = older
    flight.landed = true
    // An abandoned read can hang on for long, and must not keep its neighbours' results.
    flight.newer = undefined
    flight.older = undefined
    return true
  }
}
