import { scopes } from '../../packages/core/src/scope/scope.ts'
import type { Caller } from './caller.ts'
import { LATER, type Loan, type Operation, type Read, type Send, type Write } from './history.ts'
import { type Sql, sqlFor } from './model/session.ts'
import type { PoolClient } from './routing-pool.ts'

interface Transaction {
  readonly beganAt: number
  /** An ordinary one is one write. */
  readonly write: Write | undefined
  /** The client's settings as it began. */
  readonly tenants: Readonly<Record<string, string>>
  firstReadAt?: number
}

/** Application code that has a client of a routing pool. It keeps its own account of that client's settings. */
export class Borrower {
  readonly #client: PoolClient
  readonly #loan: Loan
  readonly #sql: Sql
  #transaction: Transaction | undefined
  /** What a statement last rejected with, as opposed to a mistake in the simulator. */
  #failure: unknown

  constructor(
    readonly caller: Caller,
    client: PoolClient,
    loan: Loan,
  ) {
    this.#client = client
    this.#loan = loan
    this.#sql = sqlFor(caller.cluster.history.family)
  }

  /** Gives the client back afterwards. After an error, some applications keep the client and some destroy it. */
  async run(work: (borrower: Borrower) => Promise<unknown>): Promise<void> {
    try {
      await work(this)
      this.#giveBack(false)
    } catch (error) {
      if (error !== this.#failure) throw error
      if (this.#transaction !== undefined) await this.end('ROLLBACK').catch(() => this.#giveBack(true))
      this.#giveBack(this.caller.cluster.chance.oneIn(2))
    }
  }

  destroy(): void {
    this.#loan.destroyed = this.#loan.endedAt === LATER
    this.#giveBack(true)
  }

  async read(forced?: Read['forced']): Promise<void> {
    const { caller } = this
    const read = caller.beginRead(forced, this.#loan)
    read.tenant = this.#client.tenants[caller.cluster.history.database]
    if (this.#transaction !== undefined) {
      // It cannot move after its first read, so later ones are owed nothing newer.
      this.#transaction.firstReadAt ??= read.beganAt
      Object.assign(read, { transactionAt: this.#transaction.beganAt, beganAt: this.#transaction.firstReadAt })
    }
    read.answer = await this.#query(this.#sql.read, read, forced)
    caller.ended(read)
  }

  async write(): Promise<void> {
    const write = this.#transaction?.write ?? this.caller.beginWrite(this.#loan)
    await this.#query(this.#sql.write, write)
    if (this.#transaction === undefined) this.caller.acknowledged(write)
  }

  /** A setting in plain SQL holds in every database. */
  async setTenant(): Promise<void> {
    const tenant = this.#anyTenant()
    await this.#query(this.#sql.set(tenant))
    for (const { history } of this.caller.process.clusters) this.#client.tenants[history.database] = tenant
  }

  /** Only the server can say what a procedure has set, and that holds in its own database. */
  async setTenantByProcedure(): Promise<void> {
    const [tenant, write] = [this.#anyTenant(), this.caller.beginWrite(this.#loan)]
    await this.#query(this.#sql.call(tenant), write)
    this.caller.ended(write)
    this.#client.tenants[this.caller.cluster.history.database] = tenant
  }

  async begin(kind: 'ordinary' | 'read-only'): Promise<void> {
    const { loop } = this.caller.cluster
    const beganAt = loop.now()
    const write = kind === 'ordinary' ? this.caller.beginWrite(this.#loan) : undefined
    await this.#query(write === undefined ? this.#sql.beginReadOnly : 'BEGIN', write)
    if (write !== undefined) write.heldFrom = loop.now()
    this.#transaction = { beganAt, write, tenants: { ...this.#client.tenants } }
  }

  async end(sql: 'COMMIT' | 'ROLLBACK'): Promise<void> {
    const { caller } = this
    const { write, tenants } = this.#transaction!
    await this.#query(sql, sql === 'COMMIT' ? write : undefined).finally(() => write && caller.ended(write))
    this.#transaction = undefined
    if (sql === 'COMMIT' && write?.sends.length) caller.acknowledged(write)
    if (sql === 'ROLLBACK' && caller.cluster.history.family === 'postgres') this.#client.tenants = { ...tenants }
  }

  #anyTenant(): string {
    return String(1 + this.caller.cluster.chance.below(9))
  }

  #query(sql: string, operation?: Operation, route?: Read['forced']): Promise<Send | undefined> {
    const { scope } = this.caller
    return scopes
      .run(route === undefined ? scope : { ...scope, route }, () => this.#client.query(sql, operation))
      .catch((error) => {
        if (operation !== undefined) this.caller.failed(operation, error)
        this.#failure = error
        throw error
      })
  }

  #giveBack(destroys: boolean): void {
    if (this.#loan.endedAt < LATER) return
    this.#loan.endedAt = this.caller.cluster.loop.now()
    this.caller.process.pool!.giveBack(this.#client, destroys)
  }
}
