// All that an integration and a router know of each other.
import type { Inspector } from '../connections/connection-state.ts'
import type { Endpoint, PoolPlan } from '../connections/endpoint.ts'
import type { WarningCode } from '../observe/events.ts'
import type { Role } from '../options/options.ts'
import type { Given, Settings } from '../options/settings.ts'
import type { Model } from '../policy/model-index.ts'
import type { Dialect, Statement } from '../sql/statement.ts'
import type { Clock } from '../time.ts'
import type { Call, Described } from './call.ts'
import type { RouterHandle } from './router-of.ts'

/** What an ORM's package tells core about itself. `Client` is whatever it runs operations on. */
export interface Integration<Client> {
  readonly dialect: Dialect
  /** The main database's primary, which the application has configured in its ORM or pool. */
  primary(plan: PoolPlan): Endpoint<Client>
  /**
   * Another server, from whatever the user gave. It must not connect yet, and throws if the value is no good.
   * `primary` is the server whose other settings it takes on.
   */
  endpoint(given: Given, plan: PoolPlan, primary: Endpoint<Client>): Endpoint<Client>
  /**
   * For failover, the same server in the role that `plan` gives, with the account and settings of `primary`. It must
   * neither connect nor throw, and may be `endpoint` itself where there is no other way.
   */
  inOtherRole(endpoint: Endpoint<Client>, plan: PoolPlan, primary: Endpoint<Client>): Endpoint<Client>
  /** The driver's error inside one of the ORM's. `undefined` for one that no server is behind. */
  driverError(error: unknown): unknown
}

/** Takes each operation through classify, decide, select and run. */
export interface Router<Client> {
  readonly dialect: Dialect
  readonly settings: Settings
  readonly clock: Clock
  /** The side that applications see. */
  readonly handle: RouterHandle
  readonly models: Models
  /** Whether a write here and now would be kept from the primary. */
  readonly isReadOnly: boolean
  classify(sql: string): Statement
  /** The statement with its unknown names settled, for work that picks its connection before it runs. */
  resolve(statement: Statement, keepsConnection?: boolean): Promise<Statement>
  /** Routes and runs an operation that needs no particular connection. */
  run<Result>(call: Call<Client, Result>): Promise<Result>
  session<Connection>(purpose: Purpose): Session<Client, Connection>
  /** Gives the database's stored code, which shows whether a statement can have changed a session. */
  inspectorOf(database: string): Inspector
  /** Keeps account of work that reaches the main primary without being routed. With no `call`, it may write. */
  unrouted<Result>(send: () => Promise<Result>, call?: Described): Promise<Result>
  /** Pins for a call that counts as a write to these tables even if it finds nothing to change, and so sends none. */
  asWrite<Result>(tables: readonly string[], work: () => Promise<Result>): Promise<Result>
  /** Whether a read here and now must see recent writes, so that a cache may not answer it. */
  mustBeFresh(call: Pick<Call<Client, unknown>, 'statement' | 'prefer'>): boolean
  /** The client for a database's present primary; by default, the main one's. */
  primaryOf(database?: string): Client
  /** Emits the warning once for each `subject`. */
  warn(code: WarningCode, subject: string, message: string): void
  /** Probes every server once, with failover to find the primary too, and lets `connect` warm up the replicas that serve. It takes a bounded time. */
  start(connect?: (replica: Client) => Promise<unknown>): Promise<void>
  /** Ends every pool. The main primary's belongs to the ORM, and reads may need it until they have drained. */
  close(closeMainPrimary: () => Promise<unknown>): Promise<void>
}

/** The options that name models. */
export interface Models {
  /** Whether any of them depends on which tables an operation touches. */
  readonly matter: boolean
  /** Called once the ORM knows its models. `find` gives the model for a value that is not a string. */
  resolve(models: readonly Model[], find: (given: unknown) => Model | undefined): void
  /** The named database that a table is bound to. */
  homeOf(table: string): string | undefined
}

/**
 * - `write`: on the primary; in a read-only deployment, routed like a read.
 * - `read`: routed like a read, as for a stream.
 * - `read-only`: routed like a read, for a transaction that refuses writes.
 */
export type Purpose = 'write' | 'read' | 'read-only'

export interface Opening<Client, Connection> extends Pick<Call<Client, Connection>, 'prefer' | 'state' | 'onWait'> {
  /** The first statement, where it is known: its tables can decide the database and the node. */
  readonly statement?: Statement | undefined
  readonly serializable?: boolean
  /** The owner takes its connection from each call, and does not mind if that is another than it began with. */
  readonly canMove?: boolean
  /** Set-up that a read-only transaction would refuse makes it an ordinary one, if it has read nothing yet. */
  readonly allowsSetUp?: boolean
  /** This may be called again for another node, so it must not run any of the user's work. */
  acquire(client: Client, role: Role): Promise<Connection>
  /** Rolls back whatever `acquire` began, and gives the connection back. */
  discard?(connection: Connection): unknown
}

/** One statement of a session. */
export interface HeldCall<Connection, Result> extends Omit<Call<unknown, Result>, 'run'> {
  /** It hands over rows as they come, so it cannot be sent twice. */
  readonly isStream?: boolean | undefined
  /** Called again if the session moves. */
  run(connection: Connection): Promise<Result>
}

/** What an ORM does around a statement, such as logging it, once however often the statement is sent. */
export type Around<Result, Outcome> = (deliver: () => Promise<Result>) => Promise<Outcome>

/** One connection that is held across operations: a transaction, a query runner or a stream. */
export interface Session<Client, Connection> {
  readonly purpose: Purpose
  /** Known once it is being opened. */
  readonly databaseName: string | undefined
  /** Both are known once its node has been chosen. */
  readonly role: Role | undefined
  readonly client: Client | undefined
  readonly connection: Connection | undefined
  readonly canMove: boolean
  /** Chooses the node. Call it once, before `run`. */
  open(opening: Opening<Client, Connection>): Promise<Connection>
  /** Keeps the session on its present connection for good. */
  fix(): Promise<Connection>
  /** Marks the start of a transaction that the ORM does not send through `run`. */
  begin(): void
  run<Result, Outcome = Result>(call: HeldCall<Connection, Result>, around?: Around<Result, Outcome>): Promise<Outcome>
  /** For a stream, which runs on after `run` has returned: its pins stay open until the result is called, or `close`. */
  keepPins(): () => void
  /** If the connection `isLost`, any transaction has ended with it. */
  close(isLost?: boolean): void
}
