export type Role = 'primary' | 'replica'

/**
 * What a read sees. `session`: its request's writes and its token's. `request`: also every commit acknowledged before
 * its request began. `strong`: every commit acknowledged before the read itself began.
 */
export type Consistency = 'session' | 'request' | 'strong'

/** What a custom strategy knows about a replica. */
export interface Candidate {
  readonly name: string
  readonly weight: number
  readonly inFlight: number
  readonly lagMs: number | undefined
}

export type Strategy = 'least-busy' | 'round-robin' | 'random' | ((candidates: readonly Candidate[]) => Candidate)

/** A write that a read-only deployment did not send. */
export interface DivertedWrite {
  readonly database: string
  /** The table it would have changed, in lower case, where that is known. */
  readonly table: string | undefined
  /** The Prisma model, or the TypeORM entity's name. */
  readonly model: string | undefined
  /** A Prisma operation such as `upsert`, with its `args`. */
  readonly operation: string | undefined
  readonly args: unknown
  /** Raw SQL and everything TypeORM sends, with its `parameters`. */
  readonly sql: string | undefined
  readonly parameters: readonly unknown[] | undefined
}

/**
 * `'skip'` gives an empty result: no rows, a count of 0, or `null` for one record. A function returns the operation's
 * result in Prisma, and rows or `{ rows, affected }` in TypeORM; `undefined` gives an empty result. A locking read
 * always throws, since an empty answer would say that the row does not exist, and so does text that cannot be classified.
 */
export type WritePolicy = 'throw' | 'skip' | ((write: DivertedWrite) => unknown)

export interface ReadOnlyOptions {
  /** One policy, or one per model or table, with `'*'` for the rest. */
  onWrite?: WritePolicy | Readonly<Record<string, WritePolicy>>
}

export interface FailoverOptions {
  /** How long work that needs the primary waits for one. Default: 10000. */
  waitMs?: number
  /** How many operations may wait at once. Further ones fail at once. Default: 1000. */
  maxWaiting?: number
}

/**
 * Returns at most 64 replicas' URLs, within 5 s. One bad URL voids the answer. `signal` aborts when the answer is no
 * longer wanted. Its own queries through the router run on the primary.
 */
export type DiscoverFunction = (look: {
  readonly signal: AbortSignal
}) => readonly string[] | PromiseLike<readonly string[]>

/**
 * A URL whose host has an address record for each replica, or with `srv` an SRV record; or a function. An SRV name is
 * written in full, only its first priority counts, and TLS verifies it without its `_service._tcp.` labels. Weights and
 * lifetimes in DNS are ignored.
 */
export type Discover = string | { readonly url: string; readonly srv?: boolean } | DiscoverFunction

/** The server that a connection leads to. */
export interface ServerDescription {
  /** As in the status: `primary`, `replica-1`, or the name that you gave it. */
  readonly name: string
  readonly role: Role
  /** For a Unix socket, its path. */
  readonly host: string
  readonly port: number
}

/** A new connection, the same for every driver. */
export interface NewConnection {
  /** Takes the driver's placeholders, and resolves with the rows. */
  query(sql: string, values?: readonly unknown[]): Promise<readonly Readonly<Record<string, unknown>>[]>
}

/** They take the place of those in the server's URL or settings. */
export interface Credentials {
  readonly user?: string | undefined
  readonly password: string
}

export interface DatabaseOptions<Server, Model> {
  primary: Server
  replicas?: readonly Server[]
  discover?: Discover | undefined
  /** Default: the main database's. */
  discoverEveryMs?: number
  /** Models that always live in this database. */
  models?: readonly Model[]
}

/** `Server` is whatever the ORM package accepts as a replica, and `Model` whatever names a model there. */
export interface RouterOptions<Server, Model = string> {
  /** Default: the URLs in `DATABASE_REPLICA_URLS`. */
  replicas?: readonly Server[]
  /**
   * Where to find further replicas, while the application runs. Connecting waits up to 5 s for the first answer. A read
   * that comes earlier waits up to `probeTimeoutMs`, and then uses the primary. With `failover`, everything waits for it.
   */
  discover?: Discover | undefined
  /** The longest time between two looks for replicas, while there are queries. At least 100. Default: 30000. */
  discoverEveryMs?: number
  /** Default: `'session'`. */
  consistency?: Consistency
  /** How long a read at `'request'` or `'strong'` waits for a replica before it uses the primary. Default: 50. */
  maxWaitMs?: number
  /** How a request's replica is picked, by weight. If a function fails, the default decides: `'least-busy'`. */
  strategy?: Strategy
  /** A replica further behind gets no reads. Default: 5000. */
  maxLagMs?: number
  /** What a read does when no replica is available. Default: `'primary'`. */
  fallback?: 'primary' | 'error'
  /** `'primary'` makes replicas opt-in. Default: `'replica'`. */
  defaultRoute?: Role
  /** `'caught-up'` releases a pinned request once a replica has its writes. Default: `'primary'`. */
  afterWrite?: 'primary' | 'caught-up'
  /** How long a write is assumed to take to reach a replica whose position cannot be read. Default: 5000. */
  stickyMs?: number
  /**
   * `'heartbeat'` measures replicas by a row of `readsplit_heartbeat`, where servers have no positions. `false` trusts
   * every replica that answers, and relies on `stickyMs` alone. Default: `true`.
   */
  positions?: boolean | 'heartbeat'
  /** Sends writes to a replica once it has been promoted in the primary's place. Default: `false`. */
  failover?: boolean | FailoverOptions
  /** How long a server may leave a probe unanswered. Default: 1000. */
  probeTimeoutMs?: number
  /** Models or tables that are always read on the primary, also through relations and in raw SQL. */
  primaryOnly?: readonly Model[]
  /**
   * SQL functions known to only read, or known to write. Case is ignored, `write` wins, and a bare name matches in every
   * schema. A qualified name in `read` matches only qualified calls; one in `write` matches bare calls too.
   */
  functions?: { read?: readonly string[]; write?: readonly string[] }
  /** A deployment that never writes. Also switched on by `READSPLIT_READ_ONLY=1`. */
  readOnly?: boolean | ReadOnlyOptions
  /**
   * Whether the replica pools that readsplit creates open their sessions read-only. On PostgreSQL this is a start-up
   * option, left out where a pooler refuses it, since a `SET` would stay on shared connections. Default: `true`.
   */
  readOnlySessions?: boolean
  /**
   * Sets up each new connection that does the application's work, on every server, before its first use. If it throws,
   * that connection is not used.
   */
  prepareConnection?: ((connection: NewConnection, server: ServerDescription) => unknown) | undefined
  /** Asked before each new connection, those of probes included. */
  credentials?: ((server: ServerDescription) => Credentials | PromiseLike<Credentials>) | undefined
  /** Further databases, by name. */
  databases?: Readonly<Record<string, DatabaseOptions<Server, Model>>>
  /** Whether each request to a Node HTTP server gets a scope with no middleware. Default: `true`. */
  autoRequestScope?: boolean
  /** Signs tokens. With a list, the first signs and all are accepted. */
  secret?: string | readonly string[]
}
