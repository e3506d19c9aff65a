import { ConnectionState, type Holder, type Inspector, type Ran } from '../connections/connection-state.ts'
import type { Endpoint } from '../connections/endpoint.ts'
import { settlesWithin } from '../monitor/deadlines.ts'
import type { Query } from '../servers/server.ts'
import { SESSION_READERS } from '../servers/servers.ts'
import type { SessionReport } from '../servers/session-reader.ts'
import type { SessionEffect } from '../sql/session-effect.ts'
import type { Statement } from '../sql/statement.ts'
import type { StoredCode } from '../sql/stored-code.ts'
import type { Instant } from '../time.ts'
import type { Catalog } from './catalog.ts'
import type { Governed } from './context.ts'

interface Database extends Governed {
  readonly catalog: Catalog
  readonly primary: { readonly endpoint: Endpoint }
  readonly replicas: readonly { readonly endpoint: Endpoint }[]
}

/** The part of a connection's state that the choice of a server depends on. */
export type State = Pick<ConnectionState<unknown>, 'isUnknown' | 'needsPrimary' | 'settle'>

export type Finished = Pick<Ran<never>, 'statement' | 'effect'>

/** Scripts and migrations set these, and no read depends on them. */
const ONLY_FOR_WRITES = /^(foreign_key_checks|unique_checks|sql_log_bin|synchronous_commit|session_replication_role)$/
const NOTHING_TO_REPEAT: SessionReport = {
  values: new Map(),
  statements: [],
  temporaryTables: [],
  isSerializable: false,
}

const LEFT_ON_POOL =
  'Reads stay on the primary, because a session setting was left on a pooled connection, where replicas cannot get it. ' +
  'Set it as each connection opens, with prepareConnection, or on PostgreSQL with SET LOCAL.'
const LEFT_ON_CLIENT =
  "Some of the pool's clients read from the primary, because they have state that cannot be repeated on a replica: a " +
  'computed setting, autocommit off, or one that the server could not be asked for. Give each setting a literal value ' +
  'or a parameter. On MySQL, let the account see the bodies of stored routines (SHOW_ROUTINE).'

/** Whether a statement may prepare its connection: with a setting, a temporary table or a call to stored code. */
export function isSetUp({ settings, computed, isOpaque, routines, makesTemporaryTable }: SessionEffect): boolean {
  return isOpaque || makesTemporaryTable || settings.length + computed.length + routines.length > 0
}

/** Knows whether a replica's connection would be set up as the primary's is, in one database. */
export class ConnectionSetup implements Inspector {
  readonly name: string
  readonly #database: Database
  /** An ORM chooses its own connections, so they count as one, whose settings can be compared but not repeated. */
  readonly #pool = new ConnectionState<never>()
  readonly #holder: Holder
  #replica: Endpoint | undefined
  #hasOneConnection: boolean | undefined

  constructor(database: Database) {
    this.name = database.name
    this.#database = database
    this.#holder = { database: this.name, ask: (names, code) => this.#compare(names, code) }
  }

  get lastCode(): StoredCode | undefined {
    return this.#database.catalog.lastCode
  }

  now(): Instant {
    return this.#database.context.clock.now()
  }

  storedCode(routines: Iterable<string>): StoredCode | Promise<StoredCode | undefined> {
    return this.#database.catalog.storedCode(routines)
  }

  /** Whether an application can count on its next statement getting the connection that the last one had. */
  get hasOneConnection(): boolean {
    this.#hasOneConnection ??= this.#database.primary.endpoint.poolSize?.() === 1
    return this.#hasOneConnection
  }

  /** Records what a statement may have left on a connection that has gone back to the ORM's pool. */
  note({ statement, effect }: Finished): void {
    if (this.#database.primary.endpoint.query === undefined || !(isSetUp(effect) || this.hasOneConnection)) return
    if (effect.isRepeatable && effect.settings.every((name) => ONLY_FOR_WRITES.test(name))) return
    this.#pool.note({ statement, effect, holder: this.#holder })
  }

  /** The pool has ended, and its settings with it. */
  forget(): void {
    this.#pool.forget()
  }

  /** Whether this read has to use the primary. A routing pool's client brings its own `state`. */
  isMissingOnReplicas(statement: Statement, sql: string | undefined, state: State = this.#pool): boolean {
    const { primary, replicas } = this.#database
    const own = primary.endpoint.unprepared?.()
    if (own !== undefined)
      this.#warn(`Connections to the database ${this.name} are not prepared as the main one's are: ${own}.`)
    for (const { endpoint } of replicas) {
      const why = endpoint.unprepared?.()
      if (why !== undefined) return this.#warn(`Reads stay on the primary, because ${why}.`)
    }
    if (replicas.length === 0) return false
    if (state.isUnknown(this)) return this.#warn(state === this.#pool ? LEFT_ON_POOL : LEFT_ON_CLIENT)
    return state.needsPrimary(statement, sql)
  }

  /** Before a read goes to `replica`, asks about any settings in doubt. Gives `undefined` if there are none. */
  settle(replica: Endpoint, state: State = this.#pool): Promise<unknown> | undefined {
    this.#replica = replica
    return state.settle(this)
  }

  async #compare(names: readonly string[], code: StoredCode): Promise<SessionReport | undefined> {
    const { primary, context } = this.#database
    const read = (endpoint: Endpoint | undefined, asked: Iterable<string>): Promise<SessionReport | undefined> =>
      SESSION_READERS[context.dialect].read(endpoint?.query as Query, [...asked], code)
    const comparing = read(primary.endpoint, names).then(async (ours) => {
      const theirs = ours && (await read(this.#replica, ours.values.keys()))
      if (ours === undefined || theirs === undefined) return undefined
      // PostgreSQL shows a setting that was made and then reset as empty, where another connection has never heard of it.
      const isSame = ([name, value]: [string, string]): boolean =>
        ONLY_FOR_WRITES.test(name) || value === (theirs.values.get(name) ?? '')
      return [...ours.values].every(isSame)
        ? { ...NOTHING_TO_REPEAT, temporaryTables: ours.temporaryTables }
        : undefined
    })
    // The questions go through the application's pools, and either may be full, so the wait is bounded.
    return (await settlesWithin(context.clock, comparing, context.settings.probeTimeoutMs)) ? comparing : undefined
  }

  #warn(message: string): true {
    this.#database.context.reporter.warn('READSPLIT_CONNECTION_SETUP', message, message)
    return true
  }
}
