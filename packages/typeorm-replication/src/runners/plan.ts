import type { Purpose, Statement } from '@readsplit/core'
import type { Role } from 'readsplit'
import type { NativeRunner } from '../internals.ts'
import type { Pool } from '../pools/adapter.ts'

/** What a runner was made for, which decides where its statements go. */
export interface RunnerPlan {
  /**
   * `routed` sends each plain read wherever the rules say, and holds a connection only once a statement needs one.
   * The others hold one connection from their first statement on.
   */
  readonly kind: 'routed' | Purpose
  readonly prefer?: Role | undefined
  /** Its tables decide the database where the first statement, such as START TRANSACTION, names none. */
  readonly about?: Statement | undefined
  /** The server that the router chose for a forwarded read. Every statement of the runner goes there. */
  readonly server?: { readonly pool: Pool; readonly role: Role } | undefined
  /** The runner was made for one stream, whose callbacks release it. */
  readonly forOneStream?: boolean | undefined
  /** True while the application's wrappers of `createQueryRunner` run, which may send statements of their own. */
  isBeingMade?: boolean
}

export const ROUTED: RunnerPlan = { kind: 'routed' }
export const ON_PRIMARY: RunnerPlan = { kind: 'write' }

/** What builders, managers and the result cache see of a routed data source's runners. */
export interface PlannedRunner extends NativeRunner {
  readonly plan: RunnerPlan
  /** The database that it holds a connection to, if any. */
  readonly heldDatabase: string | undefined
  prefer: Role | undefined
  /** Its reads are about to be cached, so they use the primary. */
  fillsCache: boolean
  /** Gives back the connection that its reads have used, if it keeps one between them. */
  releaseReader?(): Promise<void>
}
