import type { Endpoint } from '../connections/endpoint.ts'
import type { Node } from '../connections/node.ts'
import type { MonitorContext } from '../monitor/context.ts'
import { settlesWithin, waitWhile } from '../monitor/deadlines.ts'
import type { Clock } from '../time.ts'

const LONGEST_DRAIN_MS = 30_000

/** Waits for a bounded time while `isBusy`. */
export function drainWhile(clock: Clock, isBusy: () => boolean): Promise<void> {
  return waitWhile(clock, isBusy, LONGEST_DRAIN_MS)
}

/** Waits for the reads that are now on these replicas, and not for any that follow. */
export function drainReads(clock: Clock, replicas: readonly Node[]): Promise<void> {
  const running = replicas.flatMap(({ reads }) => reads.map((read, slot) => () => read && reads[slot] === read))
  return drainWhile(clock, () => running.some((isRunning) => isRunning()))
}

/** Ends a drained replica's pool, without waiting long for a dead or silent server to say goodbye. */
export async function closeDrained(endpoint: Endpoint, { clock, settings }: MonitorContext): Promise<void> {
  await settlesWithin(clock, endpoint.close(), settings.probeTimeoutMs / 2)
  endpoint.abort()
}
