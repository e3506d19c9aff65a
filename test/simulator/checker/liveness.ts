import { type History, isReadOnlyDeployment, LATER, type Read } from '../history.ts'
import type { Violation } from './check.ts'
import { longestRoundMs } from './lag.ts'

/** The longest pause before a failed replica is probed again, a probe that is given up, and some rounds. */
export const RECOVERY_MS = 4000
const SLEEPS_AFTER_MS = 2000
/** A request that is on the primary can pause for one early round. */
const PAUSE_MS = 30
/** The bound on probes is checked over this many in a row. A slow round and a retry can each bring two together. */
const [IN_A_ROW, BUNCHED] = [10, 3]

/** Whether a process that follows promotions has yet to show that it found the primary. */
export function hasYetToWrite({ calm, writes, options, features }: History, process: number): boolean {
  if (!options.failover || isReadOnlyDeployment(features, process)) return false
  return !writes.some((each) => each.process === process && each.beganAt > calm!.at && each.commit?.lostAt === LATER)
}

/** What has not happened in a process since the faults ended. */
export function yetToRecover(history: History, process: number): string | undefined {
  const { calm, reads } = history
  if (hasYetToWrite(history, process)) return 'no write reaches the primary'
  const served = reads.filter(
    (read) => read.beganAt > calm!.at && read.process === process && (read.answer?.address ?? 'primary') !== 'primary',
  )
  const unused = calm!.replicas.find((name) => !served.some(({ answer }) => answer!.address === name))
  if (unused !== undefined) return `${unused} gets no reads`
  const routed = served.filter(({ forced }) => forced === undefined)
  if (!routed.some(({ request }) => request === undefined)) return 'reads outside a request stay on the primary'
  return routed.some(({ request }) => request !== undefined) ? undefined : 'requests stay on the primary'
}

export function checkRecovery(history: History): Violation | undefined {
  if (history.calm === undefined) return undefined
  for (const process of new Set(history.reads.map((read) => read.process))) {
    const text = yetToRecover(history, process)
    if (text !== undefined) return { rule: 'reads return to sound replicas', at: history.calm.at + 500, process, text }
  }
  return undefined
}

/** Only the first reads after a start, a sleep or a stall wait for a round. Lately reading from a replica rules that out. */
function mayWaitForRound({ options, reads, stalls }: History, { beganAt, process }: Read): boolean {
  const last = reads.findLast(({ process: other, sends: [first] }) => {
    return other === process && first !== undefined && first.address !== 'primary' && first.at < beganAt
  })
  if (last === undefined || beganAt - last.beganAt >= SLEEPS_AFTER_MS) return true
  const since = last.beganAt - longestRoundMs(options)
  return stalls.some((each) => each.process === process && each.at < beganAt && each.endedAt > since)
}

/** A client ends with a connection that it needs, in any database, and may fail before anything is sent. */
function mayFailInPool(all: readonly History[], { loan, error, process, endedAt, transactionAt }: Read): boolean {
  if (!error!.startsWith('ECONN') && error !== 'READSPLIT_CLOSED') return false
  if (loan!.destroyed) return true
  const lost = all.flatMap(({ connections }) => connections.filter((each) => each.failed && each.process === process))
  return lost.some((each) => {
    const isNeeded = each.address === 'primary' || transactionAt !== undefined
    // The statement may hear of the loss a moment before the connection's listener does.
    return isNeeded && each.endedAt > loan!.lentAt && each.endedAt < endedAt + 1
  })
}

function wrongWith(history: History, all: readonly History[], read: Read): string | undefined {
  const { options, stalls } = history
  const { error, sends, beganAt, endedAt, process } = read
  if (endedAt === LATER) return 'it never ended'
  const waitedUntil = sends[0]?.at ?? endedAt
  const isStalled = stalls.some((each) => each.process === process && each.at < waitedUntil && each.endedAt > beganAt)
  const waitedMs = waitedUntil - beganAt
  const forPrimaryMs = options.failover ? Math.max(options.failover.waitMs, 2 * longestRoundMs(options)) + 3 : 0
  const forProofMs = options.consistency === 'session' ? 0 : options.maxWaitMs + 3
  const overMs = waitedMs - forProofMs - forPrimaryMs - 3
  const isLate = overMs > PAUSE_MS && (overMs > longestRoundMs(options) || !mayWaitForRound(history, read))
  // A routing pool also asks about tables and sessions first. Its waits have their own rules.
  if (isLate && !isStalled && read.loan === undefined) return `it waited ${Math.round(waitedMs)} ms to be sent`
  if (error === undefined || (error === 'READSPLIT_NO_REPLICA' && options.fallback === 'error')) return undefined
  if (error === 'READSPLIT_NO_PRIMARY' && options.failover) return undefined
  if (read.loan !== undefined && mayFailInPool(all, read)) return undefined
  return sends.at(-1)?.address === 'primary' && error.startsWith('ECONN') ? undefined : `it failed with ${error}`
}

export function checkErrors(history: History, all: readonly History[]): Violation | undefined {
  for (const read of history.reads) {
    const text = wrongWith(history, all, read)
    if (text === undefined) continue
    return {
      rule: 'a read is sent in time, and fails only with the primary',
      at: read.endedAt,
      process: read.process,
      text,
    }
  }
  return undefined
}

export function checkProbes({ probes, idleAt, options }: History): Violation | undefined {
  const rule = 'probes stay within their bound'
  const times: Record<string, number[]>[] = []
  for (const { process, address, at, asksPosition, failed } of probes) {
    if (at > idleAt + SLEEPS_AFTER_MS + 50) return { rule, at, process, text: `${address} is probed with no traffic` }
    // Round trips are too long here to reach the bound on samples for waiting reads, which a script tests.
    if (!asksPosition || failed || (address === 'primary' && options.consistency !== 'session')) continue
    times[process] ??= {}
    times[process][address] ??= []
    const earlier = times[process][address]
    const spanMs = at - (earlier[earlier.length - IN_A_ROW] ?? -LATER)
    earlier.push(at)
    const gapMs = options.consistency !== 'session' ? 2 : address === 'primary' ? 5 : 25
    if (spanMs >= (IN_A_ROW - BUNCHED) * gapMs) continue
    return { rule, at, process, text: `${address} got ${IN_A_ROW} more probes in ${Math.round(spanMs)} ms` }
  }
  return undefined
}
