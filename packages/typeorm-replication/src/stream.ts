import type { Readable } from 'node:stream'
import type { Statement } from '@readsplit/core'
import { keepScopeInEvents } from '@readsplit/core/scope'
import type { HeldConnection, Leased } from './held-connection.ts'

export interface Streaming {
  readonly statement: Statement
  /** The runner was made for this stream, and its callbacks release it. */
  readonly ownsConnection: boolean
  readonly onEnd: (() => unknown) | undefined
  readonly onError: ((error: unknown) => unknown) | undefined
  /** The native runner's `stream`. */
  open(onEnd: () => unknown): Promise<Readable>
}

/** Opens a stream that ends with its connection, and whose connection does not outlast it. */
export async function streamOn(held: HeldConnection, streaming: Streaming): Promise<Readable> {
  const { statement, ownsConnection, onEnd, onError } = streaming
  let unwatch: (() => void) | undefined
  let releasePins: (() => void) | undefined
  let hasEnded = false
  const ended = (): unknown => {
    hasEnded = true
    unwatch?.()
    releasePins?.()
    return onEnd?.()
  }
  try {
    const { ready } = held
    if (held.session.role === undefined) await ready
    if (statement.effect !== 'read') releasePins = held.session.keepPins()
    const stream = await held.session.run({ statement, isStream: true, run: () => streaming.open(ended) })
    keepScopeInEvents(stream)
    const leased = held.leased as Leased
    unwatch = failWithConnection(stream, leased)
    stream.once('close', () => {
      unwatch?.()
      if (leased.pool.stopsWithStream) releasePins?.()
      // TypeORM releases on 'end' and 'error' only, so a stream that is destroyed early would keep its connection.
      if (!ownsConnection || hasEnded || held.releasing) return
      leased.pool.abandon(leased.lease)
      onEnd?.()
    })
    return stream
  } catch (error) {
    releasePins?.()
    if (ownsConnection) onError?.(error)
    throw error
  }
}

/** mysql2 reports a lost connection to the connection alone, and pg's stream waits for the server to confirm its end. */
function failWithConnection(stream: Readable, { pool, lease }: Leased): () => void {
  const destroy = stream._destroy.bind(stream)
  let lost = false
  let finish: ((error?: Error | null) => void) | undefined
  stream._destroy = (error, done) => {
    finish = (later) => {
      finish = undefined
      done(later ?? error)
    }
    if (lost) finish()
    else destroy(error, (later) => finish?.(later))
  }
  return pool.watch(lease, (error) => {
    lost = true
    // The reader may be between two awaits, with no listener yet. It finds the error on the stream.
    stream.on('error', () => {})
    if (stream.destroyed) finish?.()
    else stream.destroy(error)
  })
}
