export type ServerKind = 'postgres' | 'mariadb' | 'mysql'
export type Row = Record<string, any>

export interface ClusterOptions {
  /** Two by default; may be 0. */
  replicas?: number
  /** For 'mysql' only: `false` turns GTIDs off and replicates by file and offset. */
  positions?: boolean
  /** Extra settings for every server. */
  settings?: Record<string, string>
}

export interface Cluster {
  readonly kind: ServerKind
  readonly dialect: 'postgres' | 'mysql'
  /** `primary` and `replicas` keep their members after a promotion. */
  readonly primary: Server
  readonly replicas: Server[]
  /** Waits until every running, unpaused replica has everything committed on the server it follows. */
  sync(): Promise<void>
  /** Pauses every running replica, and returns once replay has stopped. */
  pause(): Promise<void>
  resume(): Promise<void>
  /** Thaws, restarts and resumes whatever needs it, then syncs. It does not undo a promotion. */
  heal(): Promise<void>
  /**
   * A planned change that loses nothing: `from` stops taking writes, `to` is promoted, and the others follow it. Gives
   * the moment at which `to` was told to take over, on the clock of `performance.now()`.
   */
  switchOver(from: Server, to: Server): Promise<number>
  /** With the primary dead or frozen, promotes the replica that has most, and points the other replicas at it. */
  failOver(beforePromotion?: (successor: Server) => Promise<void>): Promise<{ promoted: Server; at: number }>
  stop(): Promise<void>
}

export interface Server {
  readonly port: number
  /** The ordinary account `app`, which may also create databases (on the MySQL family, those named `app_%`). */
  readonly url: string
  readonly adminUrl: string
  /**
   * Runs as `app` and returns the last result set. Each call has a connection of its own, so no session state carries
   * over and none is left open. PostgreSQL takes parameters or several statements, but not both.
   */
  query(sql: string, params?: unknown[]): Promise<Row[]>
  adminQuery(sql: string, params?: unknown[]): Promise<Row[]>
  /** Stops replay until `resume` or a restart. Changes are still received. */
  pause(): Promise<void>
  resume(): Promise<void>
  /** SIGKILL, with all child processes. */
  kill(): Promise<void>
  shutdown(): Promise<void>
  /** SIGSTOP, with all child processes. */
  freeze(): Promise<void>
  thaw(): Promise<void>
  /** Shuts down if running, starts on the same port, and resolves when connections are accepted. */
  restart(): Promise<void>
  /** Ends every connection of the `app` account. */
  terminateConnections(): Promise<void>
  /** Describes each session of the `app` account that is idle in a transaction. MySQL omits those that only read. */
  idleTransactions(): Promise<string[]>
  /** Stops following and accepts writes. PostgreSQL first replays what it has received; the MySQL family drops it. */
  promote(): Promise<void>
  /** A primary stays up, with its connections, but refuses the writes of `app`; or takes them again. */
  setReadOnly(readOnly: boolean): Promise<void>
  /**
   * Ends a primary's writes once its replicas have them all, so that it can `follow`. PostgreSQL shuts down, and starts
   * as a standby next time. The MySQL family stays up, read-only.
   */
  demote(): Promise<void>
  /** Points a replica or a demoted primary at a server that it is not ahead of. Without GTIDs the two must be level. */
  follow(other: Server): Promise<void>
}
