import { ReadsplitError } from '../errors.ts'
import type { Role } from '../options/options.ts'
import { type Call, statementOf } from '../routing/call.ts'
import type { Purpose, Router, Session } from '../routing/seam.ts'
import { currentScope, EMPTY_SCOPE, within } from '../scope/scope.ts'
import { innerRead } from '../sql/inner-read.ts'
import { NO_EFFECT, type SessionEffect, sessionEffectOf } from '../sql/session-effect.ts'
import { DISCARD_ALL } from '../sql/setting-commands.ts'
import type { Statement } from '../sql/statement.ts'
import type { ClientConnections } from './client-connections.ts'
import type { DriverConnection, Job, Phase, Server } from './driver.ts'
import { type ServerConnection as Connection, closedError, ownStatement } from './server-connection.ts'

const READ = statementOf('read')
const FRESH_SESSION: SessionEffect = { ...NO_EFFECT, settings: [DISCARD_ALL], isRepeatable: true }
const OWN_ID = /\b(pg_backend_pid|connection_id)\b/i

/** Chooses the connection for each statement of one client. It is given one at a time. */
export class Dispatcher<C extends DriverConnection> {
  readonly #router: Router<Server<C>>
  readonly #connections: ClientConnections<C>
  #session: Session<Server<C>, Connection<C>> | undefined
  /** A transaction is `inherited` if an earlier borrower began it, and released the client without ending it. */
  #transaction: 'open' | 'inherited' | undefined
  // These three fields describe the statement that is running.
  #statement: Statement = READ
  #effect: SessionEffect = NO_EFFECT
  #sentOn: Connection<C> | undefined

  constructor(router: Router<Server<C>>, connections: ClientConnections<C>) {
    this.#router = router
    this.#connections = connections
  }

  run<Result>(job: Job<C, Result>, phase: Phase): Promise<Result> {
    const { statement } = job
    this.#sentOn = undefined
    this.#effect = NO_EFFECT
    // The catalog cannot see the functions that an open transaction has made.
    if (statement.functions.length === 0 || (this.#transaction && this.#session?.purpose !== 'read-only'))
      return this.#route(job, statement, phase)
    return this.#router.resolve(statement, true).then((resolved) => this.#route(job, resolved, phase))
  }

  /**
   * Records the outcome of each `run`, and says whether the client can go on. It cannot if a BEGIN or SET was lost, since
   * the statements behind it count on that. The answer is a promise if the server has to be asked.
   */
  settle(job: Job<C>, phase: Phase, error: unknown): boolean | Promise<boolean> {
    const [connection, connections, session] = [this.#sentOn, this.#connections, this.#session]
    const { effect } = job.statement
    if (connection !== undefined) this.#note(job, phase, connection, Boolean(error))
    if (this.#transaction)
      connections.held = session?.canMove ? undefined : (session?.connection ?? connections.held ?? connection)
    else if (session !== undefined && (session.purpose !== 'write' || session.role === 'replica')) this.endLoan()
    if (phase !== 'lent') this.endLoan()
    const isAnswered = !error || connection?.driver?.isRefusal(error) === true
    const isRefused = error instanceof ReadsplitError && error.code === 'READSPLIT_READ_ONLY'
    const mustTakeEffect = effect === 'begin' || this.#effect.isRepeatable || (effect === 'end' && session?.canMove)
    if (mustTakeEffect && !isAnswered && !isRefused) return false
    if (connection?.role !== 'replica' || this.#transaction || this.#effect === NO_EFFECT) return true
    // A function may have made a setting on a replica. The next statement may be a write that needs it, so ask now.
    const database = this.#router.inspectorOf(connection.database)
    const isKnown = (): boolean => !connections.state.isOnlyOn(connection, database)
    return isKnown() || Promise.resolve(connections.state.settle(database)).then(isKnown)
  }

  /** A transaction that a borrower leaves open stays open for the next, as on a plain pool. */
  endLoan(): void {
    if (this.#transaction) this.#transaction = 'inherited'
    else this.closeSession()
  }

  closeSession(): void {
    this.#session?.close()
    this.#transaction = this.#session = this.#connections.held = undefined
  }

  #note(job: Job<C>, phase: Phase, connection: Connection<C>, failed: boolean): void {
    const [statement, effect, { state }] = [this.#statement, this.#effect, this.#connections]
    this.#connections.lastToAnswer = connection
    const wasOpen = this.#transaction !== undefined
    const isOpen =
      connection.driver?.inTransaction ?? (statement.effect === 'begin' || (wasOpen && statement.effect !== 'end'))
    this.#transaction = isOpen ? (this.#transaction ?? 'open') : undefined
    if (effect === NO_EFFECT && !wasOpen && statement.effect === 'read') return
    const step = effect.isRepeatable && !job.isStream ? job.send : undefined
    const inTransaction = isOpen && this.#router.dialect === 'postgres'
    state.note({ statement, effect, holder: connection, step, failed, inTransaction, isSetUp: phase === 'set-up' })
    if (!failed) state.noteComputed(effect.computed)
    connection.version = state.settings.version
    if (step !== undefined && !failed && effect.settings.includes(DISCARD_ALL)) connection.isIrreplaceable = false
    connection.isIrreplaceable ||= effect.holdsResource || effect.makesTemporaryTable || effect.computed.length > 0
  }

  #route<Result>(job: Job<C, Result>, statement: Statement, phase: Phase): Promise<Result> {
    const effect = this.#effectOf(job, statement, phase)
    const { held, lastUsed, lastOnPrimary } = this.#connections
    this.#statement = statement
    this.#effect = effect
    if (job.onlyConnects) return this.#whereReadsGo(job, undefined)
    if (this.#session !== undefined) return this.#inSession(job)
    if (held !== undefined) return this.#inNewSession(job, 'write', 'primary')
    if (statement.effect === 'read') {
      if (job.isStream) return this.#inNewSession(job, 'read')
      // A client asks for its own id in order to cancel a statement, and that goes to the primary.
      const asksOwnId = statement.tables.length === 0 && OWN_ID.test(job.sql ?? '')
      return this.#routeOne(job, statement, asksOwnId ? 'primary' : undefined, asksOwnId)
    }
    // SHOW WARNINGS and the like ask about the statement before, so they go where that one ran.
    if (effect.isFollowUp && lastUsed?.role === 'replica' && !lastUsed.isClosed) return this.#send(lastUsed, job)
    // A SET that makes the session read-only goes to the primary, or a refused write would look like a demotion.
    if (effect.isRepeatable && !job.isStream && !effect.asksReadOnly) {
      const freesLocks =
        lastOnPrimary?.isClosed === false && effect.settings.some((name) => name.startsWith('discard '))
      return this.#whereReadsGo(job, freesLocks || statement.forcePrimary ? 'primary' : undefined)
    }
    if (effect.transaction === 'begin-read-only' && statement.effect === 'begin' && !job.isStream)
      return this.#beginReadOnly(job)
    const send = (): Promise<Result> =>
      job.isStream || statement.effect === 'begin'
        ? this.#inNewSession(job, 'write')
        : this.#routeOne(job, effect.isRepeatable ? { ...statement, effect: 'session' } : statement, undefined, true)
    // A listener's work is not that of the request which happened to set it off.
    return phase === 'lent'
      ? send()
      : within({ ...EMPTY_SCOPE, database: currentScope().database, pinning: false }, send)
  }

  #effectOf(job: Job<C>, statement: Statement, phase: Phase): SessionEffect {
    if (job.resetsSession) return FRESH_SESSION
    if (statement.effect === 'read' && statement.functions.length === 0) return NO_EFFECT
    const effect = sessionEffectOf(job, this.#router.dialect)
    if (phase !== 'set-up' || job.statement.effect !== 'session' || job.statement.functions.length > 0) return effect
    // A hook may set a computed value, such as the time. A plain pool computes it for each connection, so repeat it.
    const isComputed = effect.computed.length > 0 && !effect.computed.includes('autocommit')
    return isComputed
      ? { ...effect, isRepeatable: true, isOpaque: false, settings: effect.computed, computed: [] }
      : effect
  }

  /** Routes a statement outside any transaction. With `holds`, the client stays on its connection until release. */
  #routeOne<Result>(
    job: Job<C, Result>,
    statement: Statement,
    prefer: Role | undefined,
    holds: boolean,
  ): Promise<Result> {
    const connections = this.#connections
    const send = (connection: Connection<C>): Promise<Result> => {
      if (!holds || connection.isClosed) return this.#send(connection, job)
      connections.held = connection
      return this.#send(connection, job).catch((error) => {
        // With failover, a write that was turned down waits to be sent again, and must outlive this connection.
        if (connection.driver?.isRefusal(error)) connections.held = undefined
        throw error
      })
    }
    const run = (server: Server<C>): Promise<Result> => {
      this.#sentOn = undefined
      connections.held = undefined
      const connection = connections.to(server)
      return connection instanceof Promise ? connection.then(send) : send(connection)
    }
    return this.#router.run(this.#callOf(job, statement, prefer, run))
  }

  /** A setting is made wherever a read would now go, and on the other servers as they come to be used. */
  #whereReadsGo<Result>(job: Job<C, Result>, prefer: Role | undefined): Promise<Result> {
    return this.#routeOne(job, READ, prefer, false).catch((error) => {
      if (!(error instanceof ReadsplitError) || error.code !== 'READSPLIT_NO_REPLICA') throw error
      return this.#routeOne(job, READ, 'primary', false)
    })
  }

  async #inNewSession<Result>(job: Job<C, Result>, purpose: Purpose, prefer?: Role): Promise<Result> {
    this.#connections.held = await this.#openSession(purpose, prefer, async () => {})
    return this.#inSession(job)
  }

  /** BEGIN is sent as part of getting the connection, so that another server is tried if this one has gone. */
  async #beginReadOnly<Result>(job: Job<C, Result>): Promise<Result> {
    let result: Result
    this.#sentOn = await this.#openSession('read-only', undefined, async (on) => (result = await on.send(job.send)))
    const session = this.#session as Session<Server<C>, Connection<C>>
    return session.run(this.#callOf(job, job.statement, undefined, async () => result))
  }

  async #openSession(
    purpose: Purpose,
    prefer: Role | undefined,
    begin: (connection: Connection<C>) => Promise<unknown>,
  ): Promise<Connection<C>> {
    const connections = this.#connections
    const session = this.#router.session<Connection<C>>(purpose)
    const canMove = purpose === 'read-only'
    try {
      const connection = await session.open({
        statement: this.#statement,
        prefer,
        serializable: canMove && this.#effect.asksSerializable,
        state: connections.state,
        onWait: connections.onWait,
        canMove,
        allowsSetUp: canMove,
        async acquire(server) {
          if (connections.held !== undefined && connections.held.database !== server.pool.plan.database)
            throw switchedError()
          const acquired = await connections.to(server)
          await begin(acquired)
          return acquired
        },
        discard: (left) =>
          canMove && left.activity === 'idle' ? left.send(ownStatement('ROLLBACK')) : connections.drop(left),
      })
      this.#session = session
      return connection
    } catch (error) {
      session.close()
      throw error
    }
  }

  #inSession<Result>(job: Job<C, Result>): Promise<Result> {
    const session = this.#session as Session<Server<C>, Connection<C>>
    const run = (connection: Connection<C>): Promise<Result> => this.#send(connection, job)
    const call = this.#callOf(job, this.#forReadOnlyRules(job, session.purpose === 'read-only'), undefined, run)
    const commitsForAnother =
      this.#transaction === 'inherited' && this.#effect.transaction === 'commit' && session.purpose === 'write'
    return commitsForAnother ? this.#router.asWrite([], () => session.run(call)) : session.run(call)
  }

  /** The classifier takes a SET, a cursor or COPY TO for a write, but a read-only rule has no reason to refuse them. */
  #forReadOnlyRules(job: Job<C>, isReadOnlyTransaction: boolean): Statement {
    const given = this.#statement
    if (this.#effect.isRepeatable && !job.isStream)
      return { ...given, effect: isReadOnlyTransaction ? 'local-setting' : 'session' }
    const mayRead = isReadOnlyTransaction && given.effect === 'write' && this.#router.dialect === 'postgres'
    const query = mayRead ? innerRead(job.sql ?? '') : undefined
    const inner = query === undefined ? undefined : this.#router.classify(query)
    return inner?.effect === 'read' ? inner : given
  }

  #send<Result>(connection: Connection<C>, job: Job<C, Result>): Promise<Result> {
    if (this.#connections.isClosed) return Promise.reject(closedError())
    if (!connection.isClosed) this.#sentOn = connection
    return connection.send(job.send, job.isStream)
  }

  #callOf<On, Result>(
    job: Job<C, Result>,
    statement: Statement,
    prefer: Role | undefined,
    run: (on: On) => Promise<Result>,
  ): Call<On, Result> & Pick<Job<C>, 'isStream'> & { run: typeof run } {
    const { sql, parameters, isStream, onlyConnects: isInternal } = job
    const { state, onWait } = this.#connections
    // A read-only deployment may skip writes, but skipping a SET would leave the last borrower's tenant in force.
    const substitute = this.#effect.settings.length + this.#effect.computed.length > 0 ? undefined : job.substitute
    return { statement, sql, parameters, prefer, isStream, isInternal, state, onWait, substitute, run }
  }
}

function switchedError(): ReadsplitError {
  return new ReadsplitError(
    'READSPLIT_DATABASE_SWITCH',
    'This client holds a connection to another database. Release it, and take another inside withDatabase.',
  )
}
