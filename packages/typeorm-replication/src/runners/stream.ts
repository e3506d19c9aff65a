import type { Readable } from 'node:stream'
import type { Statement } from '@readsplit/core'
import { keepScopeInEvents } from '@readsplit/core/scope'
import type { Role } from 'readsplit'
import type { Context } from '../context.ts'
import type { HeldConnection } from './held-connection.ts'

interface Streaming {
  readonly statement: Statement
  readonly prefer: Role | undefined
  /** The runner was made for this stream, and its callbacks release it. */
  readonly ownsConnection: boolean
  readonly onEnd: (() => unknown) | undefined
  readonly onError: ((error: unknown) => unknown) | undefined
  /** The native runner's `stream`. */
  open(onEnd: () => unknown): Promise<Readable>
}

/** Opens a stream that ends with its connection, and whose connection does not outlast it. */
export async function streamOn({ adapter }: Context, held: HeldConnection, streaming: Streaming): Promise<Readable> {
  const { statement, prefer, ownsConnection, onEnd, onError } = streaming
  const { session } = held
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
    if (session.role === undefined) await held.opened
    if (statement.effect !== 'read') releasePins = session.keepPins()
    const call = { statement, prefer, isStream: true }
    const open = (): Promise<Readable> => streaming.open(ended)
    // A stream may be the first read of a read-only transaction. The native runner can connect only after the move.
    const stream = await (session.canMove
      ? session.run({ ...call, run: async () => {} }, (move) => move().then(open))
      : session.run({ ...call, run: open }))
    keepScopeInEvents(stream)
    const lease = session.connection
    unwatch = failWithConnection(stream, adapter.connectionOf(lease))
    stream.once('close', () => {
      unwatch?.()
      if (adapter.stopsWithStream) releasePins?.()
      // TypeORM releases on 'end' and 'error' only, so a stream that is destroyed early would keep its connection.
      if (!ownsConnection || hasEnded || held.isReleasing) return
      if (!adapter.stopsWithStream) adapter.destroy(lease)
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
function failWithConnection(stream: Readable, connection: NodeJS.EventEmitter): () => void {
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
  const onLost = (error: Error): void => {
    lost = true
    // The reader may be between two awaits, with no listener yet. It finds the error on the stream.
    stream.on('error', () => {})
    if (stream.destroyed) finish?.()
    else stream.destroy(error)
  }
  connection.on('error', onLost)
  return () => connection.off('error', onLost)
}
