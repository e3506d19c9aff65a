import { LATER } from './history.ts'
import type { Process } from './process.ts'

/** What a process has not given back, once all its work has ended. */
export function stillTaken({ id, router, requests, pool, clusters }: Process): string[] {
  const status = router.handle.status()
  const nodes = [status, ...Object.values(status.databases)].flatMap(({ primary, replicas }) => [primary, ...replicas])
  const pins = requests.flatMap((request) => [...(request.pins?.values() ?? [])])
  const operations = clusters.flatMap(({ history }) => [...history.reads, ...history.writes])
  const counts: [string, number][] = [
    ...nodes.map(({ name, inFlight }): [string, number] => [`in flight on ${name}`, inFlight]),
    ['open pins', pins.filter(({ inFlight }) => inFlight !== 0).length],
    ['operations waiting', operations.filter(({ process, endedAt }) => process === id && endedAt === LATER).length],
    ...Object.entries(pool?.outstanding ?? {}),
  ]
  return counts.flatMap(([what, count]) => (count === 0 ? [] : `p${id} has ${count} ${what} before closing`))
}
