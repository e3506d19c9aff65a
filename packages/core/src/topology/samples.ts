import type { Position } from '../servers/position.ts'
import type { Instant } from '../time.ts'

/** The primary's position. Samples in a row that are the same are kept as one. */
export interface Sample {
  /** The moment just before it was last asked for, and first. */
  readonly at: Instant
  readonly firstAt: Instant
  readonly position: Position
  readonly shippable: Position
  readonly committed: Position
  /** No replica of this log was beyond it when it was taken. */
  readonly ceiling: Position
  /** False when the position says nothing about anyone's writes: that of a standby, or a beat that was only read. */
  readonly provesWrites: boolean
}

const POSITION_FIELDS = ['position', 'shippable', 'committed'] as const
export type PositionField = (typeof POSITION_FIELDS)[number]

const CAPACITY = 256

export function withSample(samples: readonly Sample[], sample: Sample): readonly Sample[] {
  const last = samples.at(-1)
  if (last !== undefined && POSITION_FIELDS.every((field) => last[field].text === sample[field].text)) {
    return samples.with(-1, { ...sample, firstAt: last.firstAt })
  }
  // Thinning the older half keeps the lag of a replica that is far behind measurable, only more coarsely.
  const kept = samples.length < CAPACITY ? samples : samples.filter((_, i) => i % 2 === 0 || i > CAPACITY / 2)
  return [...kept, sample]
}

/** The newest sample whose `field` a replica at `position` has reached. */
export function reachedBy(samples: readonly Sample[], position: Position, field: PositionField): Sample | undefined {
  return samples[countReachedBy(samples, position, field) - 1]
}

/** When the primary was first seen to have something that a replica at `position` lacks. */
export function missedSince(samples: readonly Sample[], position: Position, field: PositionField): Instant | undefined {
  return samples[countReachedBy(samples, position, field)]?.firstAt
}

function countReachedBy(samples: readonly Sample[], position: Position, field: PositionField): number {
  let low = 0
  let high = samples.length
  while (low < high) {
    const middle = (low + high) >>> 1
    if (position.covers((samples[middle] as Sample)[field])) low = middle + 1
    else high = middle
  }
  return low
}
