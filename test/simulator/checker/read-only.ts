import type { History } from '../history.ts'
import type { Violation } from './check.ts'

export function checkReadOnly({ writes }: History): Violation | undefined {
  for (const { readOnly, sends, error, process, endedAt: at } of writes) {
    if (readOnly && sends.length > 0)
      return { rule: 'no write is sent under a read-only rule', at, process, text: `it went to ${sends[0]!.address}` }
    if (!readOnly && error === 'READSPLIT_READ_ONLY')
      return { rule: 'only a read-only rule refuses a write', at, process, text: `it failed with ${error}` }
  }
  return undefined
}

export function checkPins({ writes, database }: History, all: readonly History[]): Violation | undefined {
  for (const history of all) {
    for (const { request, process, endedAt: at } of [...history.reads, ...history.writes]) {
      if (!request?.pinnedOn?.includes(database)) continue
      if (writes.some((each) => each.request === request && !each.readOnly)) continue
      const text = `request ${request.id} was pinned on ${database}`
      return { rule: 'a request is pinned only where it was free to write, and tried to', at, process, text }
    }
  }
  return undefined
}
