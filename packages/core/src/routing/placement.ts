import type { Node } from '../connections/node.ts'
import { settlesWithin } from '../monitor/deadlines.ts'
import type { Role } from '../options/options.ts'
import { type ReadTrail, type Source, THE_PRIMARY } from '../scope/read-trail.ts'
import { currentScope } from '../scope/scope.ts'
import { isConnectionFailure } from '../servers/failure.ts'
import type { Statement } from '../sql/statement.ts'
import { type Described, statementOf } from './call.ts'
import type { Claim } from './claim.ts'
import type { Database } from './database.ts'
import { Read } from './read.ts'
import type { HeldCall, Opening } from './seam.ts'
import { sendWrite, standsAlone } from './write.ts'

const ANY_READ = statementOf('read')

/** What a read asks of the server that a session is to use. */
type Wanted = Pick<Opening<unknown, unknown>, 'statement' | 'prefer'> & Pick<Described, 'sql'>

/**
 * Which server a session's connection is on. While nothing that the session has done ties it to that server, it can move:
 * a read-only transaction until its first read, and a lone write until a primary has taken it.
 */
export class Placement<Client, Connection> {
  role: Role | undefined
  node: Node<Client> | undefined
  /** The client that the connection came from, even if a failover has since given the node another. */
  client: Client | undefined
  /** Absent for a moment during a move, and after one that failed. */
  connection: Connection | undefined
  /** The request's trail of reads, which keeps its later reads from seeing older data than this session did. */
  trail: { readonly trail: ReadTrail; readonly source: Source } | undefined
  readonly #database: Database<Client>
  readonly #claim: Claim
  readonly #opening: Opening<Client, Connection>
  /** The statements to repeat after a move, such as BEGIN. It is `undefined` once the session cannot move. */
  #steps: HeldCall<Connection, unknown>[] | undefined
  /** The last of the statements that wait for a move. Those that follow must not overtake them. */
  #turn: Promise<unknown> | undefined
  #isForWrites = false
  #isClosed = false

  constructor(database: Database<Client>, claim: Claim, opening: Opening<Client, Connection>, canMove: boolean) {
    this.#database = database
    this.#claim = claim
    this.#opening = opening
    this.#steps = canMove ? [] : undefined
  }

  get canMove(): boolean {
    return this.#steps !== undefined
  }

  openOnPrimary(): Promise<Connection> {
    this.#isForWrites = true
    // The role is set before the connection arrives, so that a write pins its request while it waits.
    this.#occupy(this.#database.primary, 'primary')
    // None of the user's work is part of this, so it can always be done again.
    const opening = this.#database.gate.pass(
      (primary) => this.#acquireOn(primary),
      () => true,
      this.#opening.onWait,
    )
    // TypeORM does not release a runner that failed to connect while it was starting.
    opening.catch(() => this.#claim.occupy(undefined))
    return opening
  }

  async openAsRead(wanted: Wanted): Promise<Connection> {
    const read = this.#readFor(wanted)
    const connection = await read.send()
    const { node, source, trail } = read
    this.#occupy(node, source === THE_PRIMARY ? 'primary' : 'replica')
    this.trail = trail && { trail, source }
    return this.#keep(connection)
  }

  /** Ends all moves, once the statements that have been given so far have run. */
  fix(): Promise<Connection> {
    return this.#inTurn(async () => {
      const connection =
        this.connection ?? (await (this.#isForWrites ? this.openOnPrimary() : this.openAsRead(this.#opening)))
      this.#steps = undefined
      return connection
    })
  }

  close(): void {
    this.#isClosed = true
  }

  /** `send` runs the statement wherever the session is by then. */
  deliver<Result>(
    call: HeldCall<Connection, Result>,
    statement: Statement,
    send: () => Promise<Result>,
  ): Promise<Result> {
    if (this.#steps === undefined && this.#turn === undefined) return send()
    return this.#inTurn(() => {
      if (this.#steps === undefined) return send()
      return this.#isForWrites ? this.#write(call, statement, send) : this.#read(call, statement, send)
    })
  }

  #inTurn<Result>(work: () => Promise<Result>): Promise<Result> {
    const result = this.#turn?.then(work) ?? work()
    const leave = (): void => {
      if (this.#turn === turn) this.#turn = undefined
    }
    const turn: Promise<unknown> = result.then(leave, leave)
    this.#turn = turn
    return result
  }

  async #read<Result>(
    call: HeldCall<Connection, Result>,
    statement: Statement,
    send: () => Promise<Result>,
  ): Promise<Result> {
    const { effect, tables } = statement
    const isStep = ['begin', 'control', 'local-setting'].includes(effect) && tables.length === 0
    if (this.connection === undefined) await this.openAsRead(this.#opening)
    if (this.role === 'replica' && !isStep && effect !== 'end') {
      const { forcePrimary } = await this.#database.catalog.resolveTables(statement)
      const needsPrimary = effect !== 'read' && effect !== 'local-setting'
      const wanted = {
        statement: { ...statement, forcePrimary },
        sql: call.sql,
        prefer: needsPrimary ? 'primary' : (call.prefer ?? this.#opening.prefer),
      } as const
      if (!this.#readFor(wanted).mayUse(this.node as Node<Client>)) await this.#move(wanted)
    }
    for (let mayRetry = !call.isStream && effect !== 'end'; ; mayRetry = false) {
      if (!mayRetry && !isStep) this.#steps = undefined
      try {
        const result = await send()
        this.#steps = isStep ? this.#steps?.concat(call) : undefined
        return result
      } catch (error) {
        const failure = mayRetry && this.role === 'replica' ? this.#database.context.failureOf(error) : undefined
        if (failure === undefined || this.#isClosed) {
          this.#steps = undefined
          throw error
        }
        await this.#move({ statement, prefer: isConnectionFailure(failure) ? this.#opening.prefer : 'primary' })
      }
    }
  }

  #write<Result>(
    call: HeldCall<Connection, Result>,
    statement: Statement,
    send: () => Promise<Result>,
  ): Promise<Result> {
    let attempts = 0
    const attempt = async (primary: Node<Client>): Promise<Result> => {
      if (attempts++ > 0 || primary.endpoint.client !== this.client) {
        await this.#leave()
        await this.#acquireOn(primary)
      }
      return send()
    }
    const mayResend = standsAlone(this.#database, statement, call.sql)
    return sendWrite(this.#database, attempt, mayResend, this.#opening).finally(() => (this.#steps = undefined))
  }

  /** Makes a read-only transaction an ordinary one, which has begun in the same way on the primary. */
  async moveToPrimary(): Promise<void> {
    if (this.role === 'replica') await this.#move({ prefer: 'primary' })
    this.#steps = undefined
  }

  async #move(wanted: Wanted): Promise<void> {
    await this.#leave()
    await this.openAsRead(wanted)
  }

  async #leave(): Promise<void> {
    const { connection } = this
    const { clock, settings } = this.#database.context
    this.connection = undefined
    // The server that it leaves may have stopped answering.
    if (connection !== undefined) await settlesWithin(clock, this.#discard(connection), settings.probeTimeoutMs)
  }

  #readFor({ statement: { tables, forcePrimary } = ANY_READ, prefer, sql }: Wanted): Read<Client, Connection> {
    const { state, onWait } = this.#opening
    return new Read<Client, Connection>(this.#database, currentScope(), {
      statement: { ...ANY_READ, tables, forcePrimary },
      sql,
      prefer,
      state,
      onWait,
      run: (client, role) => this.#acquire(client, role),
      discard: (connection) => void this.#discard(connection),
    })
  }

  async #acquire(client: Client, role: Role): Promise<Connection> {
    const connection = await this.#opening.acquire(client, role)
    try {
      for (const step of this.#steps ?? []) await step.run(connection)
    } catch (error) {
      void this.#discard(connection)
      throw error
    }
    return connection
  }

  async #acquireOn(primary: Node<Client>): Promise<Connection> {
    this.#occupy(primary, 'primary')
    return this.#keep(await this.#opening.acquire(primary.endpoint.client, 'primary'))
  }

  #keep(connection: Connection): Connection {
    // If the session closed during a move, its owner will never release this new connection, so do it here.
    if (this.#isClosed && this.canMove) void this.#discard(connection)
    this.connection = connection
    return connection
  }

  async #discard(connection: Connection): Promise<void> {
    // The error that matters is the one that led here, and a dead connection cannot roll back.
    await Promise.resolve(this.#opening.discard?.(connection)).catch(() => {})
  }

  #occupy(node: Node<Client>, role: Role): void {
    this.role = role
    this.node = node
    this.client = node.endpoint.client
    if (!this.#isClosed) this.#claim.occupy(node)
  }
}
