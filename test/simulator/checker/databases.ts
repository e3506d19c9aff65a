import type { History } from '../history.ts'
import type { Violation } from './check.ts'

export function checkDatabase({ reads, writes, database }: History): Violation | undefined {
  for (const { sends, process, endedAt: at } of [...reads, ...writes]) {
    const stray = sends.find((send) => send.database !== database)
    if (stray === undefined) continue
    const text = `work for ${database} went to ${stray.address} of ${stray.database}`
    return { rule: 'an operation stays in its database', at, process, text }
  }
  return undefined
}
