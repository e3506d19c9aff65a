import { type Instant, NEVER } from '../time.ts'
import type { Endpoint } from './endpoint.ts'

/** One address, and the traffic to it. Its role and health are facts in the topology, under its `id`. */
export class Node<Client = unknown> {
  readonly id: number
  readonly name: string
  readonly weight: number
  /** What the user passed, so that the same value can remove it. */
  readonly given: unknown
  /** The pool and client for this server in its present role. */
  endpoint: Endpoint<Client>
  /** After a failover, the pool and client that this server had in its other role. */
  spare: Endpoint<Client> | undefined
  /** Operations sent so far, by reason. */
  readonly counts: Record<string, number> = {}
  /** Each running read has a slot, with a function that sends it elsewhere. A Set would cost more CPU. */
  readonly reads: ((() => void) | undefined)[] = []
  readonly freeSlots: number[] = []
  /** How many operations and held connections are using this server. */
  inFlight = 0
  /** When it last answered one of `reads`. */
  lastAnswerAt: Instant = NEVER
  /** Grows by `weight` in each round of selection. The replica with the most credit is chosen next. */
  credit = 0

  constructor(id: number, name: string, endpoint: Endpoint<Client>, weight = 1, given?: unknown) {
    this.id = id
    this.name = name
    this.endpoint = endpoint
    this.weight = weight
    this.given = given
  }

  /** The name and address, as errors and warnings show them. */
  get title(): string {
    return this.endpoint.address === undefined ? this.name : `${this.name} (${this.endpoint.address})`
  }

  abandonReads(): void {
    for (const abandon of [...this.reads]) abandon?.()
  }
}
