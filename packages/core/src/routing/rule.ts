import type { Reason } from '../observe/reasons.ts'
import type { Pin } from '../scope/pin.ts'
import type { Scope } from '../scope/scope.ts'
import type { Statement } from '../sql/statement.ts'
import type { Call } from './call.ts'
import type { Database } from './database.ts'
import { decide } from './decide.ts'

/** Gathers the facts about an operation that holds no connection, and gives the rule that applies to it. */
export function ruleFor(
  database: Database,
  scope: Scope,
  statement: Statement,
  { prefer, sql, state }: Pick<Call<unknown, unknown>, 'prefer' | 'sql' | 'state'>,
  pin: Pin | undefined,
): Reason {
  const { settings, tables } = database.context
  return decide({
    held: undefined,
    plainRead: statement.effect === 'read',
    primaryRequested:
      statement.forcePrimary ||
      prefer === 'primary' ||
      scope.route === 'primary' ||
      tables.anyPrimaryOnly(statement.tables),
    unprepared: database.setup.isMissingOnReplicas(statement, sql, state),
    replicaRequested: prefer === 'replica' || scope.route === 'replica',
    pinned: pin !== undefined && (settings.afterWrite === 'primary' || pin.inFlight > 0),
    defaultRoute: settings.defaultRoute,
  })
}
