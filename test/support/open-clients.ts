import type { RouterHandle } from 'readsplit'
import type { Cluster, Row } from '../cluster'

/** What `expectSettled` needs of a client that a test has opened. */
export interface OpenClient {
  /** Names it in a failure. */
  name: string
  /** Gives nothing for a client that is not routed. */
  router(): RouterHandle | undefined
  dialect: Cluster['dialect']
  /** Gives the rows. */
  query(sql: string): Promise<Row[]>
  isClosed(): boolean
  /** A pool's own counts of the clients that are checked out, and of the callers that wait for one. */
  poolCounts?(): { leased: number; waiting: number }
}

const clients = new Map<object, OpenClient>()
const holds: (() => unknown)[] = []
let isWatching = false

/** Scripts use the same fixtures as the tests, but check nothing, and so keep no list. */
export function watchClients() {
  isWatching = true
}

/** Has the client checked after each test, up to the one that closes it. */
export function register(key: object, client: OpenClient) {
  if (isWatching) clients.set(key, client)
}

/** For what a test may keep to its end on purpose, such as a checked-out client or running traffic. */
export function beforeCheck(letGo: () => unknown) {
  if (isWatching) holds.push(letGo)
}

export const takeHolds = () => holds.splice(0)

export const openClients = () => [...clients.values()]

export function forget(isDone: (client: OpenClient) => boolean) {
  for (const [key, client] of clients) if (isDone(client)) clients.delete(key)
}
