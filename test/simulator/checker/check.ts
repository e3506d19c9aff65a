// The checker reads a history and the manual's numbers. It imports nothing from the router.
import type { History } from '../history.ts'
import { checkDatabase } from './databases.ts'
import { checkFreshness } from './freshness.ts'
import { checkLag } from './lag.ts'
import { checkErrors, checkProbes, checkRecovery } from './liveness.ts'
import { checkLimit, checkSettings } from './pools.ts'
import { checkPins, checkReadOnly } from './read-only.ts'
import { checkQueue, checkWriteWaits } from './waits.ts'
import { checkWrites } from './writes.ts'

export interface Violation {
  readonly rule: string
  readonly at: number
  readonly text: string
  /** The process to show in the trace. */
  readonly process?: number | undefined
}

function checkLeftovers({ leftovers: [text] }: History): Violation | undefined {
  return text === undefined ? undefined : { rule: 'nothing is left', at: Number.POSITIVE_INFINITY, text }
}

/** `all` has the histories of every database, for what they share: a process has one routing pool. */
type Check = (history: History, all: readonly History[]) => Violation | undefined

const CHECKS: readonly Check[] = [
  checkLeftovers,
  checkDatabase,
  checkReadOnly,
  checkPins,
  checkWrites,
  checkSettings,
  checkFreshness,
  checkLag,
  checkLimit,
  checkQueue,
  checkWriteWaits,
  checkErrors,
  checkProbes,
  checkRecovery,
]

/** The first violation, and the history that has it. */
export function check(all: readonly History[]): { history: History; violation: Violation } | undefined {
  for (const each of CHECKS) {
    for (const history of all) {
      const violation = each(history, all)
      if (violation !== undefined) return { history, violation }
    }
  }
  return undefined
}
