import { SERIES_LENGTH } from './heartbeat-position.ts'
import {
  beatIn,
  denied,
  type HeartbeatFault,
  type HeartbeatTable,
  MISSING,
  type Raise,
  type Refusal,
} from './heartbeat-table.ts'
import { type Query, type Row, textOf } from './server.ts'

const TABLE = `to_regclass('readsplit_heartbeat')::oid`

const SURVEY = `/* readsplit:probe */ SELECT quote_ident(current_user) AS account,
  current_setting('transaction_isolation') AS isolation,
  has_any_column_privilege(${TABLE}, 'SELECT')::text AS reads,
  (has_any_column_privilege(${TABLE}, 'INSERT') AND has_any_column_privilege(${TABLE}, 'UPDATE'))::text AS writes,
  count(DISTINCT srsubid)::text AS subscriptions, bool_or(srrelid = ${TABLE})::text AS subscribed,
  bool_or(srsubstate NOT IN ('r', 's'))::text AS copying
  FROM pg_catalog.pg_subscription_rel WHERE NOT pg_is_in_recovery()`

const READ = '/* readsplit:probe */ SELECT beat::text AS beat FROM readsplit_heartbeat WHERE id = 1'

const REFUSALS: Record<string, Refusal> = {
  '42P01': 'missing',
  '42501': 'denied',
  '40001': 'contended',
  '40P01': 'contended',
  '55P03': 'locked',
  '57014': 'locked',
}

/** A beat vouches only for tables that the same worker keeps up. */
function subscriptionFault(row: Row | undefined): HeartbeatFault | undefined {
  if (textOf(row, 'copying') === 'true') {
    return { kind: 'copying', why: 'its subscription is still copying tables', fix: 'Wait, or look at its log' }
  }
  if (Number(textOf(row, 'subscriptions')) > 1) {
    return {
      kind: 'unordered',
      why: 'it has several subscriptions, and a beat in one says nothing of the others',
      fix: 'Put all its tables and readsplit_heartbeat in one subscription',
    }
  }
  if (textOf(row, 'subscribed') !== 'false') return undefined
  return {
    kind: 'unsubscribed',
    why: 'its subscription leaves out readsplit_heartbeat',
    fix: 'Run ALTER PUBLICATION … ADD TABLE readsplit_heartbeat on the primary, then ALTER SUBSCRIPTION … REFRESH PUBLICATION on it',
  }
}

/**
 * A raise is flushed, since only that is sent to replicas, but waits for no synchronous standby. A process that shares
 * another's raise has still locked the row, and would make the queue wait for a flush of its own.
 */
function raising({ series, leastCount, lockTimeoutMs }: Raise): string {
  const beat = `${series} + greatest(beat % ${SERIES_LENGTH}, ${leastCount})`
  return `WITH found AS (
      SELECT ${beat} + 2 AS enough, set_config('lock_timeout', '${lockTimeoutMs}', true)
      FROM readsplit_heartbeat WHERE id = 1
    ), raised AS (
      UPDATE readsplit_heartbeat SET beat = ${beat} + 1
      WHERE id = 1 AND beat NOT BETWEEN (SELECT enough FROM found) AND ${series + SERIES_LENGTH - 1n} RETURNING beat
    )
    SELECT coalesce(beat, enough)::text AS beat,
      set_config('synchronous_commit', CASE WHEN beat IS NULL THEN 'off' ELSE 'local' END, true) AS commits
    FROM found LEFT JOIN raised ON true`
}

async function read(query: Query): Promise<bigint | undefined> {
  return beatIn(textOf((await query(READ))[0], 'beat'))
}

export const postgresHeartbeat: HeartbeatTable = {
  async survey(query, use) {
    const [row] = await query(SURVEY)
    const column = (name: string): string => textOf(row, name)
    const account = column('account')
    let fault = use === 'follow' ? subscriptionFault(row) : undefined
    if (column('reads') === '') fault = MISSING
    else if (column('reads') === 'false' || (use === 'raise' && column('writes') === 'false'))
      fault = denied(use, account)
    const isStrict = !column('isolation').startsWith('read ')
    return { account, fault, isStrict }
  },
  read,
  async raise(query, raise, { isStrict }) {
    const sql = raising(raise)
    if (!isStrict) return beatIn(textOf((await query(`/* readsplit:probe */ ${sql}`))[0], 'beat'))
    // Statements that are sent together are one transaction, so a pooler's session keeps its settings. They give no rows.
    const before = await read(query)
    await query(`/* readsplit:probe */ SET TRANSACTION ISOLATION LEVEL READ COMMITTED; ${sql}`)
    const after = await read(query)
    return before === undefined || after === before ? undefined : after
  },
  async insert(query, series) {
    await query(`/* readsplit:probe */ INSERT INTO readsplit_heartbeat (id, beat)
      VALUES (1, ${series} + (extract(epoch FROM now()) * 1000)::bigint) ON CONFLICT DO NOTHING`)
  },
  refusalOf: ({ code }) => REFUSALS[String(code)],
  logsErrors: true,
}
