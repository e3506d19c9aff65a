import type { Purpose, Session } from '@readsplit/core'
import { type QueryRunner, QueryRunnerAlreadyReleasedError } from 'typeorm'
import type { Context } from '../context.ts'
import type { Lease } from '../internals.ts'
import type { Pool } from '../pools/adapter.ts'

type Wanted = Omit<Parameters<Session<Pool, Lease>['open']>[0], 'acquire'>

/**
 * The one connection that a runner keeps, from the choice of its server until it is given back. The native runner asks
 * for it through `lend`. Until then the router may exchange it for another, and it is this class that gives it back.
 */
export class HeldConnection {
  readonly session: Session<Pool, Lease>
  /** Settles once the first server has been chosen and connected to. */
  readonly opened: Promise<Lease>
  lastStatement: Promise<unknown> | undefined
  isReleasing = false
  readonly #context: Context
  readonly #runner: Pick<QueryRunner, 'isReleased'>
  #lending: Promise<Lease> | undefined
  /** Set once the native runner has the connection. */
  #unwatch: (() => void) | undefined
  #finishing: Promise<void> | undefined

  constructor(context: Context, runner: Pick<QueryRunner, 'isReleased'>, purpose: Purpose, wanted: Wanted) {
    this.#context = context
    this.#runner = runner
    this.session = context.router.session(purpose)
    this.opened = this.session.open({
      ...wanted,
      acquire: (pool, role) => (role === 'replica' ? this.#obtainTried(pool) : pool.obtain()),
      discard: (lease) => this.#giveBack(lease),
    })
    // Whoever needs the connection awaits it and sees the error.
    this.opened.catch(() => {})
  }

  get canMove(): boolean {
    return this.#lending === undefined && this.session.canMove
  }

  /** Hands the connection to the native runner for good. */
  lend(): Promise<Lease> {
    if (this.#lending !== undefined) return Promise.reject(new QueryRunnerAlreadyReleasedError())
    const { session } = this
    // Statements queue behind `fix`, where one that a hook sends from inside another would wait for ever.
    this.#lending = this.opened.then(() => (session.canMove ? session.fix() : (session.connection ?? session.fix())))
    // The native runner awaits the same promise, so nothing can run between this and its taking the connection.
    this.#lending.then((lease) => this.#watch(lease)).catch(() => {})
    return this.#lending
  }

  /** `releaseRunner` is the native runner's `release`, which gives back a connection that it has been lent. */
  release(releaseRunner: () => Promise<void>): Promise<void> {
    const wasReleasing = this.isReleasing
    this.isReleasing = true
    const finish = (): Promise<void> => (this.#finishing ??= this.#finish(releaseRunner))
    // PostgresDriver closes by calling release() until the runner is gone, so a second call must not return sooner.
    if (this.#unwatch !== undefined) return finish()
    // The connection is still on its way, or never came. A statement that was not awaited gets to run first.
    if (!wasReleasing)
      Promise.allSettled([this.opened, this.lastStatement])
        .then(() => Promise.allSettled([this.#lending]))
        .then(finish)
        .catch(() => {})
    return Promise.resolve()
  }

  async #finish(releaseRunner: () => Promise<void>): Promise<void> {
    const { connection } = this.session
    this.session.close(connection !== undefined && this.#context.adapter.socketOf(connection)?.writable === false)
    try {
      // A patched `release` may ask for the connection only now, to clean it.
      await releaseRunner()
    } finally {
      this.#unwatch?.()
      if (this.#lending === undefined && connection !== undefined) void this.#giveBack(connection)
      this.#lending ??= this.opened
    }
  }

  /** The PostgreSQL runner releases itself when its connection breaks, and callers who see that do not release it. */
  #watch(lease: Lease): void {
    const connection = this.#context.adapter.connectionOf(lease)
    const onLost = (): void => queueMicrotask(() => this.#runner.isReleased && this.session.close(true))
    connection.on('error', onLost)
    this.#unwatch = () => connection.off('error', onLost)
  }

  /** Little is retried once the user's work has begun, so a replica's connection is tried while it still can be. */
  async #obtainTried(pool: Pool): Promise<Lease> {
    const lease = await pool.obtain()
    try {
      await this.#send(lease, 'SELECT 1')
      return lease
    } catch (error) {
      this.#context.adapter.giveBack(lease)
      throw error
    }
  }

  /** A read-only transaction that moves on has already begun on the connection that it leaves. */
  async #giveBack(lease: Lease): Promise<void> {
    if (this.session.purpose === 'read-only') await this.#send(lease, 'ROLLBACK').catch(() => {})
    this.#context.adapter.giveBack(lease)
  }

  #send(lease: Lease, sql: string): Promise<void> {
    return new Promise((ok, fail) =>
      this.#context.adapter.send(lease, sql, undefined, (error) => (error ? fail(error) : ok())),
    )
  }
}
