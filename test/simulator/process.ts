import { checkOptions } from '../../packages/core/src/options/settings.ts'
import { statementOf } from '../../packages/core/src/routing/call.ts'
import { createRouter } from '../../packages/core/src/routing/router.ts'
import type { Integration, Router } from '../../packages/core/src/routing/seam.ts'
import { RequestState } from '../../packages/core/src/scope/request-state.ts'
import { EMPTY_SCOPE, type Scope, scopes } from '../../packages/core/src/scope/scope.ts'
import type { Clock } from '../../packages/core/src/time.ts'
import { tokenFor } from '../../packages/core/src/tokens/issuer.ts'
import { LATER, type Read, type Request, type Token, type Write } from './history.ts'
import type { Cluster } from './model/cluster.ts'
import { ModelEndpoint } from './model/endpoint.ts'
import type { Server } from './model/server.ts'

const [READ, WRITE] = [statementOf('read'), statementOf('write')]
const COMMIT = { ...WRITE, effect: 'end' } as const
const READ_ONLY = { code: '25006', severity: 'ERROR', errno: 1290 }
const EPOCH = Date.UTC(2030, 0)

/** An application's process: the real router, on model endpoints and a clock of its own. */
export class Process {
  readonly router: Router<ModelEndpoint>
  readonly clock: Clock
  /** Code outside any request. */
  readonly outside: Caller
  stalledUntil = 0
  readonly #origin: ModelEndpoint
  #requests = 0

  constructor(
    readonly id: number,
    readonly cluster: Cluster,
    skewMs = 0,
  ) {
    const { loop, chance, history, primary, replicas } = cluster
    const origin = chance.below(1e5)
    this.clock = {
      now: () => origin + loop.now(),
      date: () => Math.floor(EPOCH + skewMs + loop.now()),
      random: () => chance.next(),
      after: (ms, act) => {
        // Node.js rounds to a millisecond, so a timer can also be a little early.
        const task = loop.after(Math.max(1, Math.ceil(ms)) + chance.between(-0.1, 1), act, this, true)
        return () => (task.act = undefined)
      },
    }
    this.#origin = new ModelEndpoint(cluster, primary, this)
    const integration: Integration<ModelEndpoint> = {
      dialect: history.family === 'postgres' ? 'postgres' : 'mysql',
      primary: () => this.#origin,
      endpoint: ({ value }) => new ModelEndpoint(cluster, replicas.find(({ name }) => name === value)!, this),
      inOtherRole: (endpoint, { role }) => endpoint.inRole(role),
      driverError: (error) => error,
    }
    const options = { ...history.options, replicas: replicas.map(({ name }) => name), autoRequestScope: false }
    this.router = createRouter(integration, checkOptions(options), this.clock)
    this.outside = new Caller(this, undefined, EMPTY_SCOPE)
  }

  request(token?: Token): Caller {
    const request = new RequestState(undefined, this.clock.now())
    if (token !== undefined) request.tokens = [token.text]
    const record = { id: this.id * 1000 + ++this.#requests, beganAt: this.cluster.loop.now(), token }
    return new Caller(this, record, { ...EMPTY_SCOPE, request })
  }

  /** Blocks its event loop. */
  stall(ms: number): void {
    const { loop, history } = this.cluster
    this.cluster.note(`p${this.id} stalls for ${Math.round(ms)} ms`)
    const at = loop.now()
    this.stalledUntil = Math.max(this.stalledUntil, at + ms)
    history.stalls.push({ process: this.id, at, endedAt: this.stalledUntil })
  }

  close(): Promise<void> {
    return this.router.close(() => this.#origin.close())
  }
}

/** Application code, in a request or outside any. Its operations never reject: the history has their errors. */
export class Caller {
  constructor(
    readonly process: Process,
    readonly request: Request | undefined,
    readonly scope: Scope,
  ) {}

  read(forced?: Read['forced']): Promise<Read> {
    const { id, router, cluster } = this.process
    const { loop, history } = cluster
    const read: Read = { process: id, request: this.request, forced, beganAt: loop.now(), endedAt: LATER, sends: [] }
    history.reads.push(read)
    const call = { statement: READ, prefer: forced, run: (client: ModelEndpoint) => client.run(read.sends) }
    return scopes
      .run(this.scope, () => router.run(call))
      .then(
        (answer) => {
          read.answer = answer
          read.endedAt = loop.now()
          return read
        },
        (error) => this.#failed(read, error),
      )
  }

  /** With `openMs`, in a transaction that commits that much later. */
  write(openMs?: number): Promise<Write> {
    const { id, router, cluster } = this.process
    const { loop, history } = cluster
    const times = { beganAt: loop.now(), endedAt: LATER, acknowledgedAt: LATER }
    const write: Write = { process: id, request: this.request, sends: [], ...times }
    history.writes.push(write)
    const commit = (server: Server) => {
      if (server.source !== undefined) throw READ_ONLY
      write.commit = cluster.commit(server)
    }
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
        () => {
          write.endedAt = write.acknowledgedAt = loop.now()
          return write
        },
        (error) => this.#failed(write, error),
      )
  }

  /** Ends the request, and gives the token for its response. */
  async end(): Promise<Token | undefined> {
    const { id, clock, cluster } = this.process
    const state = this.scope.request!
    const own = cluster.history.writes.filter((each) => each.request === this.request && each.acknowledgedAt < LATER)
    const text = await tokenFor(state, clock)
    state.end()
    const writes = [...(this.request!.token?.writes ?? []), ...own]
    if (own.length === 0 && text === this.request!.token?.text) return this.request!.token
    return { text: text ?? '', process: id, at: cluster.loop.now(), writes }
  }

  #failed<T extends Read | Write>(operation: T, error: { code?: string; stack?: string }): T {
    operation.error = error.code ?? error.stack ?? String(error)
    operation.endedAt = this.process.cluster.loop.now()
    return operation
  }
}
