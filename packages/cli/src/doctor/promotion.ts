import { relate } from '@readsplit/core/servers'
import { error } from './report.ts'
import type { ServerCheck } from './server-check.ts'

/** Says, in the report on the given primary, which server has taken its place. */
export function reportPromotion(primary: ServerCheck, replicas: readonly ServerCheck[]): void {
  const given = primary.reading
  const writable = replicas.filter(({ reading }, index) => {
    if (
      reading?.writable !== true ||
      replicas.findIndex((other) => other.reading?.identity === reading.identity) < index
    )
      return false
    if (given === undefined) return !reading.subscriber
    const { kind } = relate(given, reading)
    if (given.writable === false) return kind !== 'self' && reading.cluster === given.cluster
    return kind === 'promoted' && (reading.timeline?.id ?? 0) > (given.timeline?.id ?? 0)
  })
  const named = writable.map(({ report }) => `${report.name} (${report.address})`).join(' and ')
  if (writable.length > 1) {
    const fix = 'Make all but one read-only. Until then, failover chooses none.'
    primary.report.problems.push(error('several-primaries', `${named} are writable.`, fix))
  } else if (writable.length === 1) {
    const fix = 'Give its URL first. With failover: true, the application follows it by itself.'
    const message = given?.writable ? `${named} is writable too, on a later timeline.` : `${named} is the primary now.`
    primary.report.problems.push(error('primary-moved', message, fix))
  }
}
