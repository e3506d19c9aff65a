import type { Purpose, Session, Statement } from '@readsplit/core'
import type { Role } from 'readsplit'
import { type Pool, query } from './pools/pool.ts'
import type { Shared } from './shared.ts'

export interface Leased {
  readonly pool: Pool
  readonly lease: unknown
}

export interface Holding {
  readonly purpose: Purpose
  readonly statement: Statement | undefined
  readonly prefer: Role | undefined
  readonly serializable: boolean
  /** The first statements are sent below the native runner, so that the router can still change the connection. */
  readonly canMove: boolean
  /** Gives the connection to the native runner. */
  adopt(leased: Leased): Promise<unknown>
  /** The native runner's `release`. */
  giveBack(): Promise<void>
  isReleased(): boolean
}

/** The one connection that a runner keeps, from the choice of its node until it is given back. */
export class HeldConnection {
  readonly session: Session<Pool, Leased>
  readonly opened: Promise<unknown>
  /** Set once the native runner has it. */
  leased: Leased | undefined
  /** The last statement that was sent. */
  latest: Promise<unknown> | undefined
  releasing = false
  readonly #holding: Holding
  #ready: Promise<unknown> | undefined
  #unwatch: (() => void) | undefined
  #finishing: Promise<void> | undefined

  constructor({ router }: Shared, holding: Holding) {
    const { purpose, statement, prefer, serializable, canMove } = holding
    this.#holding = holding
    this.session = router.session(purpose)
    this.opened = this.session.open({
      statement,
      prefer,
      serializable,
      canMove,
      acquire: (pool, role) => obtain(pool, role === 'replica'),
      async discard({ pool, lease }) {
        if (canMove && purpose === 'read-only') await query(pool, lease, 'ROLLBACK').catch(() => pool.abandon(lease))
        pool.giveBack(lease)
      },
    })
    // Whoever needs the connection awaits it and sees the error.
    ;(canMove ? this.opened : this.ready).catch(() => {})
  }

  /** Whether the native runner has yet to be given a connection, and the router may still change it. */
  get canMove(): boolean {
    return this.#ready === undefined && (this.session.canMove || this.session.role === undefined)
  }

  /** Gives the connection to the native runner for good, and resolves with what its `connect` returns. */
  get ready(): Promise<unknown> {
    this.#ready ??= this.opened.then(() => this.session.fix()).then((leased) => this.#adopt(leased))
    return this.#ready
  }

  /** After a statement that could move. The native runner has to know of a connection that is here to stay. */
  async settle(): Promise<void> {
    if (!this.session.canMove && this.session.connection !== undefined) await this.ready
  }

  release(): Promise<void> {
    // PostgresDriver closes by calling release() until the runner is gone, so a second call must not return sooner.
    if (this.leased !== undefined) return this.#finish()
    // The connection is still on its way, or never came. A statement that was not awaited gets to run first.
    if (!this.releasing)
      Promise.allSettled([this.#ready ?? this.opened, this.latest])
        .then(() => this.session.connection && this.ready)
        .finally(() => this.#finish())
        .catch(() => {})
    this.releasing = true
    return Promise.resolve()
  }

  async #adopt(leased: Leased): Promise<unknown> {
    const connected = await this.#holding.adopt(leased)
    this.leased = leased
    // The PostgreSQL runner releases itself when its connection breaks, and callers who see that do not release it.
    this.#unwatch = leased.pool.watch(leased.lease, () => {
      queueMicrotask(() => {
        if (this.#holding.isReleased()) this.#finish().catch(() => {})
      })
    })
    return connected
  }

  #finish(): Promise<void> {
    if (this.#finishing !== undefined) return this.#finishing
    this.releasing = true
    this.#unwatch?.()
    this.session.close()
    this.#finishing = this.#holding.giveBack()
    return this.#finishing
  }
}

/** Little is retried once the user's work has begun, so a replica's connection is tried while it still can be. */
async function obtain(pool: Pool, tryFirst: boolean): Promise<Leased> {
  const lease = await pool.obtain()
  try {
    if (tryFirst) await query(pool, lease, 'SELECT 1')
  } catch (error) {
    pool.giveBack(lease)
    throw error
  }
  return { pool, lease }
}
