import { causesOf, type DriverError } from './failure.ts'
import { SERIES_LENGTH } from './heartbeat-position.ts'
import { beatIn, denied, type HeartbeatFault, type HeartbeatTable, MISSING, type Refusal } from './heartbeat-table.ts'
import { type Query, type Row, textOf } from './server.ts'

const VARIABLES = `/* readsplit:probe */ SHOW GLOBAL VARIABLES WHERE Variable_name IN
  ('wsrep_on', 'group_replication_group_name', 'group_replication_single_primary_mode',
  'slave_parallel_workers', 'slave_parallel_type', 'slave_preserve_commit_order',
  'replica_parallel_workers', 'replica_parallel_type', 'replica_preserve_commit_order')`

const GALERA = "/* readsplit:probe */ SHOW GLOBAL STATUS LIKE 'wsrep_cluster_state_uuid'"

const ACCOUNT = '/* readsplit:probe */ SELECT CURRENT_USER() AS account'

// As text, since a driver may round a bigint. The aggregate gives a row even if the table has none.
const READ = `/* readsplit:probe */ SELECT CONCAT(MAX(beat)) AS beat, IF(@@autocommit, 'y', 'n') AS commits
  FROM readsplit_heartbeat WHERE id = 1`

const COMMIT = '/* readsplit:probe */ COMMIT AND NO CHAIN NO RELEASE'

/** The survey must write nothing, so it explains these statements, which takes the same rights as running them. */
const WRITES = ['UPDATE readsplit_heartbeat SET beat = 0 WHERE id = 0', 'INSERT INTO readsplit_heartbeat VALUES (0, 0)']

const REFUSALS: Record<number, Refusal> = {
  1146: 'missing',
  1142: 'denied',
  1143: 'denied',
  // A deadlock, which is also how Galera says that another node's raise came first; and its like in other clusters.
  1213: 'contended',
  1020: 'contended',
  1180: 'contended',
  3101: 'contended',
  1205: 'locked',
  1317: 'locked',
  1969: 'locked',
  3024: 'locked',
}

const refusalOf = ({ errno }: DriverError): Refusal | undefined => REFUSALS[Number(errno)]

/** Parallel appliers may commit a beat before an earlier write, unless each of them takes whole databases. */
function orderFault(variables: Row): HeartbeatFault | undefined {
  const word = 'replica_parallel_workers' in variables ? 'replica' : 'slave'
  const setting = (name: string): string => textOf(variables, `${word}_${name}`)
  const isParallel = Number(setting('parallel_workers')) > 1 && setting('parallel_type') !== 'DATABASE'
  if (!isParallel || setting('preserve_commit_order') !== 'OFF') return undefined
  return {
    kind: 'unordered',
    why: 'its parallel appliers may commit out of order',
    fix: `Set ${word}_preserve_commit_order = ON on it`,
  }
}

async function groupOf(query: Query, variables: Row): Promise<string | undefined> {
  if (variables.wsrep_on === 'ON') return textOf((await query(GALERA))[0], 'Value')
  const isMultiPrimary = variables.group_replication_single_primary_mode === 'OFF'
  return (isMultiPrimary && textOf(variables, 'group_replication_group_name')) || undefined
}

function quoted(account: string): string {
  const at = account.lastIndexOf('@')
  return [account.slice(0, at), account.slice(at + 1)].map((part) => `\`${part.replaceAll('`', '``')}\``).join('@')
}

/** With autocommit off, an open transaction would show the same beat for ever, and hold up a change to the table. */
async function look(query: Query): Promise<{ readonly beat: bigint | undefined; readonly commits: boolean }> {
  const [row] = await query(READ)
  const commits = textOf(row, 'commits') === 'y'
  if (!commits) await query(COMMIT)
  return { beat: beatIn(textOf(row, 'beat')), commits }
}

export const mysqlHeartbeat: HeartbeatTable = {
  async survey(query, use) {
    const rows = await query(VARIABLES)
    const variables = Object.fromEntries(rows.map((row) => [textOf(row, 'Variable_name'), textOf(row, 'Value')]))
    const [row] = await query(ACCOUNT)
    const account = quoted(textOf(row, 'account'))
    let fault = use === 'follow' ? orderFault(variables) : undefined
    for (const sql of use === 'raise' ? WRITES : []) {
      // Any other error will come again from the raise itself.
      const refusals = await query(`/* readsplit:probe */ EXPLAIN ${sql}`).then(
        (): (Refusal | undefined)[] => [],
        (error) => causesOf(error).map(refusalOf),
      )
      if (refusals.includes('missing')) fault = MISSING
      if (refusals.includes('denied')) fault = denied(use, account)
    }
    if (use === 'raise') await query(COMMIT)
    return { account, fault, group: await groupOf(query, variables) }
  },
  read: async (query) => (await look(query)).beat,
  async raise(query, { series, leastCount }, { group }) {
    const { beat: found, commits } = await look(query)
    if (found === undefined) return undefined
    const count = `GREATEST(${found % SERIES_LENGTH}, ${leastCount})`
    // Where other nodes take writes, this one may be behind them, and only a raise of its own is surely later.
    const enough = `${series + 2n} + ${count} AND ${series + SERIES_LENGTH - 1n}`
    await query(`/* readsplit:probe */ UPDATE readsplit_heartbeat
      SET beat = ${series} + GREATEST(beat % ${SERIES_LENGTH}, ${leastCount}) + 1
      WHERE id = 1${group === undefined ? ` AND beat NOT BETWEEN ${enough}` : ''}`)
    if (!commits) await query(COMMIT)
    const { beat } = await look(query)
    return beat === found ? undefined : beat
  },
  async insert(query, series) {
    await query(`/* readsplit:probe */ INSERT INTO readsplit_heartbeat (id, beat)
      VALUES (1, ${series} + UNIX_TIMESTAMP() * 1000) ON DUPLICATE KEY UPDATE id = id`)
    await query(COMMIT)
  },
  refusalOf,
  logsErrors: false,
}
