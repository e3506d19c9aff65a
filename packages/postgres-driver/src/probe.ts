import { type ProbeConnection, Sockets } from '@readsplit/core/connections'
import { copyOfConfig } from './config.ts'
import type { PgClient, PgPool } from './types.ts'

/** One connection as the pool would open it, which keeps no process alive. The caller has its own time limits. */
export function openProbe(
  { Client, options }: Pick<PgPool, 'Client' | 'options'>,
  signIn?: (client: PgClient) => Promise<unknown> | undefined,
): ProbeConnection {
  const sockets = new Sockets()
  let client: PgClient | undefined
  // With TLS, the connection gets a second socket.
  const noteSocket = (): void => {
    client?.connection?.stream?.unref?.()
    sockets.add(client?.connection?.stream)
  }
  const connect = async (): Promise<PgClient> => {
    client = new Client({ ...copyOfConfig(options), connectionTimeoutMillis: 0 })
    // The next probe finds out that the connection is gone.
    client.on('error', () => {})
    noteSocket()
    const signingIn = signIn?.(client)
    if (signingIn !== undefined) await signingIn
    const connecting = client.connect()
    noteSocket()
    await connecting
    noteSocket()
    return client
  }
  // pg is to stop queueing a client's queries.
  let turn: Promise<unknown> | undefined
  let connected: Promise<PgClient> | undefined
  return {
    query(sql) {
      connected ??= connect()
      const answer = Promise.all([connected, turn]).then(async ([ready]) => (await ready.query(sql)).rows)
      turn = answer.catch(() => {})
      return answer
    },
    close() {
      client?.end().catch(() => {})
      sockets.destroy()
    },
  }
}
