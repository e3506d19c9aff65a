import { type History, LATER, type Loan, type Write } from '../history.ts'
import type { Violation } from './check.ts'
import { longestRoundMs } from './lag.ts'

/** For timers, and for a probe that is answered promptly. */
const SLACK_MS = 15

interface Span {
  readonly process: number
  readonly at: number
  readonly endedAt: number
}

/** How much of that time a process spent in these spans. */
function timeIn(spans: readonly Span[], process: number, from: number, to: number): number {
  const overlap = ({ at, endedAt }: Span) => Math.max(0, Math.min(to, endedAt) - Math.max(from, at))
  return spans.reduce((sum, span) => (span.process === process ? sum + overlap(span) : sum), 0)
}

/** When a write got a connection to a primary, or gave up. */
const waitedUntil = ({ heldFrom, sends, endedAt }: Write) => Math.min(heldFrom ?? LATER, sends[0]?.at ?? endedAt)

/** Work keeps its place while the servers are asked who is the primary, unless the last one refuses connections. */
function askingMs({ probes, options }: History, process: number, at: number): number {
  const last = probes.filter((each) => each.process === process && each.address === 'primary' && each.endedAt < at)
  const isGone = last.at(-1)?.refused && last.some(({ refused, endedAt }) => refused && endedAt < at - SLACK_MS)
  return SLACK_MS + (isGone ? 0 : 2 * longestRoundMs(options))
}

/** Whether all that a borrower has done for a while is wait for a primary to send its write to. */
function waitsForPrimary(history: History, loan: Loan, at: number): boolean {
  const { writes, roundTrips, options } = history
  if (!options.failover) return false
  const write = writes.find((each) => each.loan === loan && each.beganAt < at && waitedUntil(each) > at)
  if (write === undefined) return false
  const from = at - askingMs(history, loan.process, at)
  return write.beganAt < from && timeIn(roundTrips, loan.process, from, at) === 0
}

/** Whether a process's pool is full of borrowers that have a use for their place. */
function isFull(all: readonly History[], process: number, at: number, except?: Loan): boolean {
  const atWork = all.flatMap((history) =>
    history.loans.filter((loan) => {
      const isLent = loan !== except && loan.process === process && loan.lentAt < at && loan.endedAt > at
      return isLent && !waitsForPrimary(history, loan, at)
    }),
  )
  return atWork.length >= all[0]!.features.pool!.limit
}

export function checkQueue({ loans, stalls }: History, all: readonly History[]): Violation | undefined {
  for (const { process, askedAt, lentAt } of loans) {
    for (let at = askedAt + SLACK_MS; at < lentAt; at += SLACK_MS) {
      if (isFull(all, process, at) || timeIn(stalls, process, askedAt - SLACK_MS, at) > 0) continue
      const text = `a borrower had been queued for ${Math.round(at - askedAt)} ms`
      return { rule: 'writes that wait for a primary hold up no other work', at, process, text }
    }
  }
  return undefined
}

export function checkWriteWaits(history: History, all: readonly History[]): Violation | undefined {
  const { writes, options, stalls, roundTrips } = history
  if (!options.failover) return undefined
  const limitMs = Math.max(options.failover.waitMs, 2 * longestRoundMs(options)) + SLACK_MS
  for (const write of writes) {
    const { process, beganAt, loan } = write
    const at = waitedUntil(write)
    if (process === undefined || at - beganAt <= limitMs) continue
    const dueAt = beganAt + limitMs + timeIn([...stalls, ...roundTrips], process, beganAt, at)
    // Once there is a primary, it waits for a place in its pool like any other work.
    if (at <= dueAt || (loan !== undefined && isFull(all, process, dueAt, loan))) continue
    return { rule: 'no write waits past waitMs', at, process, text: `it waited ${Math.round(at - beganAt)} ms` }
  }
  return undefined
}
