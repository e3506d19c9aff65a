import { type Commit, type History, includes, type Read } from '../history.ts'
import type { Violation } from './check.ts'
import { crashedUnnoticed, strayedUnseen, surviving, usedOldPrimary } from './exceptions.ts'

/** The data that a read must see, by each point of the guarantee. */
type Duty = (read: Read, history: History, owe: (data: Commit) => void) => void

const TOKEN = "a request sees its token's writes"

/** A transaction counts as one read, as of its start. Until its first read it can still move for its caller's writes. */
const startOf = ({ transactionAt, beganAt }: Read) => transactionAt ?? beganAt

const DUTIES: Record<string, Duty> = {
  'a request sees its own writes'({ request, beganAt }, { writes }, owe) {
    if (request === undefined) return
    for (const write of writes) if (write.request === request && write.acknowledgedAt < beganAt) owe(write.commit!)
  },
  [TOKEN]({ request }, { database }, owe) {
    for (const write of request?.token?.entries[database]?.writes ?? []) owe(write.commit!)
  },
  "a request's reads never go back in time"(read, { reads }, owe) {
    const [{ request }, beganAt] = [read, startOf(read)]
    if (request === undefined) return
    for (const { answer, request: other, endedAt, forced } of reads) {
      if (other === request && endedAt < beganAt && answer !== undefined && forced === undefined) owe(answer.saw!)
    }
  },
  "a read outside any request sees its process's writes"({ request, process, beganAt }, { writes }, owe) {
    if (request !== undefined) return
    for (const write of writes) if (write.process === process && write.acknowledgedAt < beganAt) owe(write.commit!)
  },
  "at 'request', a read sees what was committed before its request, and by its process"(read, history, owe) {
    if (history.options.consistency !== 'request') return
    for (const { process, acknowledgedAt, commit } of history.writes) {
      const beganAt = process === read.process ? startOf(read) : (read.request?.beganAt ?? startOf(read))
      if (acknowledgedAt < beganAt) owe(commit!)
    }
  },
  "at 'strong', a read sees what was committed before it"(read, { writes, options }, owe) {
    if (options.consistency !== 'strong') return
    for (const write of writes) if (write.acknowledgedAt < startOf(read)) owe(write.commit!)
  },
}

const RULES = Object.entries(DUTIES)

export function checkFreshness(history: History): Violation | undefined {
  for (const read of history.reads) {
    const { answer, process, endedAt } = read
    if (answer === undefined || read.forced === 'replica') continue
    for (const [rule, duty] of RULES) {
      let missing: Commit | undefined
      duty(read, history, (data) => {
        const owed = surviving(data, endedAt)
        if (!includes(answer.saw!, owed) && !crashedUnnoticed(history, read, owed)) missing = owed
      })
      if (
        missing === undefined ||
        strayedUnseen(history, read) ||
        usedOldPrimary(history, read, rule === TOKEN ? read.request?.token?.entries[history.database] : undefined)
      )
        continue
      const text = `the read on ${answer.address} lacks commit ${missing.depth} of s${missing.author}`
      return { rule, at: endedAt, process, text }
    }
  }
  return undefined
}
