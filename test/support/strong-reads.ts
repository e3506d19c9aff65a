import { withConsistency, withRequest } from 'readsplit'
import { waitFor } from '../cluster'
import type { App } from './queries'

/** Whether a read finds that user, and on which server. It is one statement, so both come from the same server. */
export async function lookFor(app: App, email: string) {
  const sql = `SELECT port, (SELECT count(*) FROM users WHERE email = '${email}') AS found FROM answering_server`
  const [{ port, found }] = await app.query(sql)
  return { found: Number(found) === 1, port: Number(port) }
}

export const strongly = <Result>(read: () => Promise<Result>) => withRequest(() => withConsistency('strong', read))

/** How many of that many 'strong' reads, one after another, miss the user. */
export async function staleReads(app: App, email: string, reads: number) {
  let stale = 0
  for (let i = 0; i < reads; i++) stale += Number(!(await strongly(() => lookFor(app, email))).found)
  return stale
}

export function untilStrongReadOn(app: App, { port }: { port: number }) {
  return waitFor(async () => (await strongly(() => app.port())) === port, `a 'strong' read on port ${port}`)
}
