import { type History, LATER } from '../history.ts'
import type { Violation } from './check.ts'

export function checkSettings({ reads }: History): Violation | undefined {
  for (const { answer, tenant, process, endedAt: at } of reads) {
    if (answer === undefined || answer.tenant === tenant) continue
    const text = `the read on ${answer.address} had tenant ${answer.tenant}, not ${tenant}`
    return { rule: "a read has its client's latest setting", at, process, text }
  }
  return undefined
}

/** A server that two addresses lead to can have the limit through each. */
export function checkLimit({ connections, features }: History): Violation | undefined {
  for (const { process, target, server, usedAt: at } of connections) {
    if (at === LATER) continue
    const { length } = connections.filter(
      (each) =>
        each.process === process &&
        each.target === target &&
        each.server === server &&
        each.usedAt <= at &&
        each.endedAt > at,
    )
    if (length <= features.pool!.limit) continue
    return {
      rule: 'a pool keeps to its limit on each server',
      at,
      process,
      text: `s${server} has ${length} connections`,
    }
  }
  return undefined
}
