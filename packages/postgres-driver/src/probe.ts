import { type ProbeConnection, type Row, Sockets } from '@readsplit/core/connections'
import { copyOfConfig } from './config.ts'
import type { PgClient, PgPool } from './types.ts'

/** The types `name`, `text` and `varchar`, in which readsplit's own statements give all their columns. */
const TEXT_TYPES = [19, 25, 1043]

/** An application's parser for text would garble what readsplit asks a server, so it is left out. */
export async function plainQuery(client: PgClient, text: string, values?: readonly unknown[]): Promise<Row[]> {
  const getTypeParser = (oid: number): unknown => (TEXT_TYPES.includes(oid) ? String : client.getTypeParser?.(oid))
  return [await client.query({ text, types: { getTypeParser } }, values)].flat().at(-1)?.rows ?? []
}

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
  // pg has deprecated giving a client a query while another is running, so they take turns here.
  let turn: Promise<unknown> | undefined
  let connected: Promise<PgClient> | undefined
  return {
    query(sql) {
      connected ??= connect()
      const answer = Promise.all([connected, turn]).then(([ready]) => plainQuery(ready, sql))
      turn = answer.catch(() => {})
      return answer
    },
    close() {
      client?.end().catch(() => {})
      sockets.destroy()
    },
  }
}
