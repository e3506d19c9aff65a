// What happened in a run, as the clients, the network and the servers saw it. Nothing here comes from the router.

export const LATER = Number.POSITIVE_INFINITY

export type Family = 'postgres' | 'mariadb' | 'mysql'

/** Commits form a tree, which branches where servers diverge. One commit stands for the data up to it. */
export interface Commit {
  readonly parent: Commit | undefined
  readonly depth: number
  /** The server that made it. */
  readonly author: number
  readonly timeline: number
  readonly offset: number
  readonly at: number
  /** When replicas can first be sent it. */
  readonly flushedAt: number
  /** From this moment it is not on the primary's log: a failover lost it, or another server made it. */
  lostAt: number
}

export interface Token {
  readonly text: string
  /** By database. */
  readonly entries: Readonly<Record<string, TokenEntry>>
}

export interface TokenEntry {
  readonly process: number
  readonly at: number
  /** The writes that it stands for. */
  readonly writes: readonly Write[]
}

export interface Request {
  readonly id: number
  readonly beganAt: number
  readonly token: Token | undefined
  /** The databases on which it was pinned when it ended. */
  pinnedOn?: readonly string[]
}

/** One sending of a statement. */
export interface Send {
  /** It is `primary` for any pool that takes writes, and `former` for the first primary's address as a replica's. */
  readonly address: string
  readonly database: string
  /** When the address was chosen. Connecting and setting up come after that. */
  readonly at: number
  /** The server that the address led to. */
  readonly toward?: number
  /** It was turned away, and did nothing. */
  refused?: boolean
  /** The server that ran it, what that server had, and when. */
  server?: number
  saw?: Commit
  ranAt?: number
  wasWritable?: boolean
  /** It was a PostgreSQL standby of another server than the primary, and hid its timeline from the account. */
  strayedUnseen?: boolean
  /** The setting that its session had, in a routing pool. */
  tenant?: string | undefined
}

/** The time for which a borrower had a client of a routing pool. */
export interface Loan {
  readonly process: number
  readonly askedAt: number
  lentAt: number
  endedAt: number
  /** Its borrower destroyed the client, whatever that was doing. */
  destroyed: boolean
}

/** A routing pool's connection. */
export interface PoolConnection {
  readonly process: number
  readonly address: string
  /** The configured address, which stays the same when roles change. */
  readonly target: string
  readonly server: number
  /** When it was first given a statement. */
  usedAt: number
  endedAt: number
  /** The pool did not end it: it was refused or broken. */
  failed: boolean
}

/** A routing pool's wait for a connection to a primary, or for an answer on one. */
export interface RoundTrip {
  readonly process: number
  readonly at: number
  endedAt: number
}

export interface Operation {
  /** `undefined` for a writer that uses no router. */
  readonly process: number | undefined
  readonly request: Request | undefined
  readonly beganAt: number
  endedAt: number
  readonly sends: Send[]
  /** It ran in a read-only scope or deployment. */
  readonly readOnly?: boolean
  /** In a routing pool, it begins once it has a client. */
  readonly loan?: Loan | undefined
  /** The code of the error that the caller got. */
  error?: string
}

export interface Read extends Operation {
  readonly process: number
  readonly forced: 'primary' | 'replica' | undefined
  /** The start of its transaction, which counts as one read. */
  transactionAt?: number | undefined
  /** The latest setting of its client, in a routing pool. */
  tenant?: string | undefined
  /** The sending whose result the caller got. */
  answer?: Send
}

/** Also a transaction that may write, and a call of a procedure. Only one that has committed is acknowledged. */
export interface Write extends Operation {
  commit?: Commit
  /** When a transaction got its connection. */
  heldFrom?: number
  acknowledgedAt: number
}

/** A question on a probe's connection. */
export interface Probe extends Send {
  readonly process: number
  readonly asksPosition: boolean
  endedAt: number
  /** When the questions that its answer prompted had been answered too. */
  heardAt: number
  failed: boolean
}

export interface Options {
  readonly maxLagMs: number
  readonly probeTimeoutMs: number
  readonly stickyMs: number
  readonly fallback: 'primary' | 'error'
  readonly afterWrite: 'primary' | 'caught-up'
  readonly strategy: 'least-busy' | 'round-robin' | 'random'
  readonly consistency: 'session' | 'request' | 'strong'
  readonly maxWaitMs: number
  readonly failover?: { readonly waitMs: number; readonly maxWaiting: number } | undefined
}

export interface PoolOptions {
  readonly limit: number
  /** 0 for no limit. */
  readonly idleMs: number
}

/** What the processes use beyond lone statements and transactions on one database. */
export interface Features {
  /** They send their work through routing pools. */
  readonly pool?: PoolOptions | undefined
  /** With `scopes`, some work runs in `withReadOnly`. With `deployment`, process 1 never writes either. */
  readonly readOnly?: 'scopes' | 'deployment' | undefined
  /** The names under `databases`. */
  readonly databases?: readonly string[] | undefined
}

export function isReadOnlyDeployment({ readOnly }: Features, process: number): boolean {
  return readOnly === 'deployment' && process === 1
}

/** Each database has its own. */
export class History {
  readonly reads: Read[] = []
  readonly writes: Write[] = []
  readonly probes: Probe[] = []
  readonly loans: Loan[] = []
  readonly connections: PoolConnection[] = []
  readonly roundTrips: RoundTrip[] = []
  /** Each server that has been the primary, in order. */
  readonly reigns: { readonly server: number; readonly from: number }[] = []
  readonly promotions: { readonly server: number; readonly at: number }[] = []
  /** `had` is what the server had applied before it crashed. */
  readonly crashes: { readonly server: number; readonly at: number; readonly had: Commit }[] = []
  readonly stalls: { readonly process: number; readonly at: number; readonly endedAt: number }[] = []
  /** Faults and repairs, for the trace. */
  readonly notes: { readonly at: number; readonly text: string }[] = []
  /** When the last fault was repaired, and the addresses that have led to sound replicas since. */
  calm: { readonly at: number; readonly replicas: readonly string[] } | undefined
  /** When traffic ended, if the routers were then left open. */
  idleAt = LATER
  /** What was not given back when the work had ended, and the timers and connections that outlived closing. */
  readonly leftovers: string[] = []

  constructor(
    readonly family: Family,
    readonly options: Options,
    readonly features: Features,
    readonly database: string,
  ) {}
}

export function includes(data: Commit, commit: Commit): boolean {
  let link = data
  while (link.depth > commit.depth) link = link.parent!
  return link === commit
}
