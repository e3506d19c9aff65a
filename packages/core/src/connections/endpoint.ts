import type { Role, ServerDescription } from '../options/options.ts'
import type { Settings } from '../options/settings.ts'
import type { Query } from '../servers/server.ts'

/** A connection outside the application's pool, its extensions and its subscribers. It connects on first use. */
export interface ProbeConnection {
  query: Query
  /** Ends it at once, whatever the server does. */
  close(): void
}

/** Asks a new connection where it leads. It never rejects. */
export type ConnectionCheck = (query: Query) => Promise<void>

/**
 * How a pool gives up its connections.
 * - `when-idle`: each as soon as it is not in use.
 * - `now`: all at once, which fails what runs on them.
 * - `with-waiters`: the same, and those who wait for one are turned away, so that nothing more reaches the server.
 */
export type Urgency = 'when-idle' | 'now' | 'with-waiters'

/** What the router wants of one server's pool. */
export interface PoolPlan extends Pick<Settings, 'prepareConnection' | 'credentials' | 'readOnlySessions'> {
  readonly database: string
  readonly name: ServerDescription['name']
  readonly role: Role
  callbackFailed(option: string, error: unknown): void
}

/** One server, as a client's package offers it to core. `Client` is whatever that package runs operations on. */
export interface Endpoint<Client = unknown> {
  readonly client: Client
  /** `host:port/database`, where it is known. */
  readonly address: string | undefined
  /** The most connections that its pool opens, where that is known. */
  poolSize?(): number | undefined
  /** For an ORM: runs a statement on the connection that its pool would lend next. A routing pool asks its own. */
  query?: Query | undefined
  /** Why its connections are not prepared as the application's own are, and the fix, whenever that is so. */
  unprepared?(): string | undefined
  openProbe(timeoutMs: number): ProbeConnection
  /** Has `check` called with each connection that the pool opens, before its first read, for as long as `check` is alive. */
  onConnection?(check: ConnectionCheck): void
  /** Gives up the connections that are open now. The pool stays usable. */
  retire?(urgency: Urgency): void
  /** Breaks the pool's connections, which would otherwise wait for ever on a server that is gone. */
  abort(): void
  /** Ends the pool. Using the client again opens a new one. */
  close(): Promise<void>
}
