import { statementOf } from '../../packages/core/src/routing/call.ts'
import { type Scope, scopes } from '../../packages/core/src/scope/scope.ts'
import { tokenFor } from '../../packages/core/src/tokens/issuer.ts'
import { Borrower } from './borrower.ts'
import {
  isReadOnlyDeployment,
  LATER,
  type Loan,
  type Operation,
  type Read,
  type Request,
  type Token,
  type Write,
} from './history.ts'
import type { Cluster } from './model/cluster.ts'
import type { ModelEndpoint } from './model/endpoint.ts'
import type { Server } from './model/server.ts'
import type { Process } from './process.ts'

const [READ, WRITE] = [statementOf('read'), statementOf('write')]
const COMMIT = { ...WRITE, effect: 'end' } as const

/** Application code, in a request or outside any. Its operations never reject: the history has their errors. */
export class Caller {
  constructor(
    readonly process: Process,
    readonly cluster: Cluster,
    readonly request: Request | undefined,
    readonly scope: Scope,
  ) {}

  /** The same code inside `withDatabase`. */
  on(cluster: Cluster): Caller {
    if (cluster === this.cluster) return this
    return new Caller(this.process, cluster, this.request, { ...this.scope, database: cluster.history.database })
  }

  /** The same code inside `withReadOnly`. */
  readOnly(): Caller {
    return new Caller(this.process, this.cluster, this.request, { ...this.scope, readOnly: true })
  }

  read(forced?: Read['forced']): Promise<Read> {
    const { router, pool } = this.process
    if (pool !== undefined) return this.#alone(this.cluster.history.reads, (borrower) => borrower.read(forced))
    const read = this.beginRead(forced)
    const call = { statement: READ, prefer: forced, run: (client: ModelEndpoint) => client.run(read.sends) }
    return scopes
      .run(this.scope, () => router.run(call))
      .then(
        (answer) => this.ended(Object.assign(read, { answer })),
        (error) => this.failed(read, error),
      )
  }

  /** With `openMs`, in a transaction that commits that much later. */
  write(openMs?: number): Promise<Write> {
    const { router, pool } = this.process
    const { loop, history } = this.cluster
    if (pool !== undefined) {
      return this.#alone(history.writes, async (borrower) => {
        if (openMs === undefined) return borrower.write()
        await borrower.begin('ordinary')
        await borrower.write()
        await loop.sleep(openMs, this.process)
        await borrower.end('COMMIT')
      })
    }
    const write = this.beginWrite()
    const commit = (server: Server) => this.cluster.commitFor(write, server)
    const call = { statement: WRITE, run: (client: ModelEndpoint) => client.run(write.sends, commit) }
    const transact = async (ms: number) => {
      const session = router.session('write')
      try {
        const run = await session.open({ acquire: async (client) => client.hold() })
        write.heldFrom = loop.now()
        session.begin()
        await session.run({ statement: WRITE, run: () => loop.sleep(ms, this.process) })
        return await session.run({ statement: COMMIT, run: () => run(write.sends, commit) })
      } finally {
        session.close()
      }
    }
    return scopes
      .run(this.scope, () => (openMs === undefined ? router.run(call) : transact(openMs)))
      .then(
        () => this.acknowledged(write),
        (error) => this.failed(write, error),
      )
  }

  /** Takes a client of the routing pool for `work`, which stops at its first error. */
  async borrow(work: (borrower: Borrower) => Promise<unknown>): Promise<Loan> {
    const { loop, history } = this.cluster
    const loan = { process: this.process.id, askedAt: loop.now(), lentAt: LATER, endedAt: LATER, destroyed: false }
    history.loans.push(loan)
    const client = await this.process.pool!.borrow()
    loan.lentAt = loop.now()
    await new Borrower(this, client, loan).run(work)
    return loan
  }

  /** Ends the request, and gives the token for its response. */
  async end(): Promise<Token | undefined> {
    const { id, clock, clusters } = this.process
    const [request, state] = [this.request!, this.scope.request!]
    const text = await tokenFor(state, clock)
    state.end()
    request.pinnedOn = [...(state.pins?.keys() ?? [])].map((key) => key.split(' ')[0]!)
    const entries = { ...request.token?.entries }
    for (const { history, loop } of clusters) {
      const tried = history.writes.filter((each) => each.request === request && !each.readOnly)
      const own = tried.filter(({ acknowledgedAt }) => acknowledgedAt < LATER)
      if (own.length === 0 && (tried.length === 0 || text === request.token?.text)) continue
      const writes = [...(entries[history.database]?.writes ?? []), ...own]
      entries[history.database] = { process: id, at: loop.now(), writes }
    }
    return text === undefined && Object.keys(entries).length === 0 ? undefined : { text: text ?? '', entries }
  }

  beginRead(forced: Read['forced'], loan?: Loan): Read {
    const read: Read = Object.assign(this.#operation(loan), { forced })
    this.cluster.history.reads.push(read)
    return read
  }

  beginWrite(loan?: Loan): Write {
    const write: Write = Object.assign(this.#operation(loan), { acknowledgedAt: LATER })
    this.cluster.history.writes.push(write)
    return write
  }

  ended<T extends Operation>(operation: T): T {
    operation.endedAt = this.cluster.loop.now()
    return operation
  }

  acknowledged(write: Write): Write {
    write.acknowledgedAt = this.ended(write).endedAt
    return write
  }

  failed<T extends Operation>(operation: T, error: unknown): T {
    const { code, stack } = error as { code?: string; stack?: string }
    operation.error = code ?? stack ?? String(error)
    return this.ended(operation)
  }

  #operation(loan: Loan | undefined) {
    const { loop, history } = this.cluster
    const { id: process } = this.process
    const readOnly = this.scope.readOnly || isReadOnlyDeployment(history.features, process)
    return { process, request: this.request, readOnly, loan, beganAt: loop.now(), endedAt: LATER, sends: [] }
  }

  /** One operation on a client of its own. */
  async #alone<T extends Operation>(all: readonly T[], work: (borrower: Borrower) => Promise<unknown>): Promise<T> {
    const loan = await this.borrow(work)
    return all.findLast((each) => each.loan === loan)!
  }
}
