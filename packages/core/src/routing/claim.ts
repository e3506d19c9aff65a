import type { Node } from '../connections/node.ts'
import type { Pin } from '../scope/pin.ts'
import type { Scope } from '../scope/scope.ts'
import type { Database } from './database.ts'

/**
 * All that a write or a held connection takes from the router, and the one place that gives it back: its count among
 * those in flight on a node, and pins that stay open from when work is sent to the primary until it is acknowledged.
 */
export class Claim {
  readonly #database: Database
  /** Whether each pin has been told of a write. */
  readonly #pins = new Map<Pin, boolean>()
  #open = false
  #node: Node | undefined

  constructor(database: Database) {
    this.#database = database
  }

  occupy(node: Node | undefined): void {
    if (this.#node !== undefined) this.#node.inFlight--
    this.#node = node
    if (node !== undefined) node.inFlight++
  }

  release(): void {
    this.occupy(undefined)
    this.settle()
  }

  /** Pins the scope's request and any outer ones. With `writes`, the work also counts for tokens and `processPin`. */
  cover(scope: Scope, writes: boolean): void {
    const database = this.#database
    const cannotWrite = scope.readOnly || database.context.settings.readOnly !== undefined
    if (!scope.pinning || (cannotWrite && !writes)) return
    const own: Pin[] = []
    for (let request = scope.request; request !== undefined; request = request.outer)
      own.push(request.pinFor(database.pinKey))
    // A connection that is held for long serves one request after another, so drop the pins of earlier ones.
    if (!this.#open)
      for (const pin of this.#pins.keys()) if (!own.includes(pin) && pin !== database.processPin) this.#pins.delete(pin)
    this.reopen()
    for (const pin of own) this.#add(pin, writes)
    if (!writes) return
    this.#add(database.processPin, true)
    // A slow replica's lag is measured against a position from before the write, so wake the monitor now.
    database.monitor.noteWrite(database.context.clock.now())
  }

  /** Opens the same pins again, for a commit that follows writes made outside any transaction that we saw begin. */
  reopen(): void {
    if (this.#open) return
    this.#open = true
    for (const pin of this.#pins.keys()) pin.inFlight++
  }

  /** Closes the pins. With `neverSent`, there is nothing for a replica to catch up with, though the request stays pinned. */
  settle(neverSent = false): void {
    if (!this.#open) return
    this.#open = false
    const at = this.#database.context.clock.now()
    for (const [pin, wrote] of this.#pins) {
      pin.inFlight--
      if (!neverSent) pin.settledAt = at
      else if (wrote) pin.writes--
    }
    if (neverSent) this.#pins.clear()
    // Should the primary fail later, only a sample taken now can show that replicas have this write.
    if (this.#pins.has(this.#database.processPin)) this.#database.monitor.noteWrite(at)
  }

  #add(pin: Pin, writes: boolean): void {
    const wrote = this.#pins.get(pin)
    if (wrote === undefined) pin.inFlight++
    this.#pins.set(pin, writes || wrote === true)
    if (!writes || wrote === true) return
    pin.writes++
    pin.issuer = this.#database.issuer
  }
}
