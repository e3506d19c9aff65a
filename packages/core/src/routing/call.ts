import type { Role } from '../options/options.ts'
import type { State } from '../policy/connection-setup.ts'
import type { Blockable } from '../policy/read-only.ts'
import type { ReadTrails } from '../scope/read-trail.ts'
import type { Statement } from '../sql/statement.ts'

/** What the rules need to know of an operation. */
export interface Described extends Omit<Blockable<unknown>, 'substitute'> {
  readonly statement: Statement
  /** The application's own hooks undo any setting that the statement leaves on its connection. */
  readonly isCleanedUp?: boolean | undefined
}

/** One operation, as a client's package describes it to the router. */
export interface Call<Client, Result> extends Blockable<Result>, Described {
  /** A flag on the query or its client. */
  readonly prefer?: Role | undefined
  /** Keeps related reads in order where there is no request to do it. */
  readonly trails?: ReadTrails | undefined
  /** What a routing pool's client has on its connections. An ORM's pool has one state for all. */
  readonly state?: State | undefined
  /** Called if the operation has to wait for a server to become the primary. */
  readonly onWait?: (() => void) | undefined
  /** readsplit itself sends this operation, so it is not counted and emits no `route` event. */
  readonly isInternal?: boolean | undefined
  /** May be called again for another node: for a plain read, or for a write that a former primary did not run. */
  run(client: Client, role: Role): Promise<Result>
  /** Cleans up after an attempt that succeeded when the router had already given up on it. */
  discard?(result: Result): void
}

/** For an operation that the ORM knows by name, with no SQL to analyse. */
export function statementOf(effect: 'read' | 'write', tables: readonly string[] = []): Statement {
  const reading = effect === 'read'
  const target = reading ? undefined : tables[0]
  return { effect, reason: reading ? 'plain-read' : 'write', functions: [], tables, target, forcePrimary: false }
}
