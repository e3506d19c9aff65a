import { ADMIN, APP, DATABASE } from '../accounts'
import type { Reset } from '../engine'
import type { Row, Server } from '../types'
import { wordsOf } from './mysql'

const OTHER_SESSIONS_SQL = `
  SELECT id FROM information_schema.processlist
  WHERE id <> connection_id() AND command IN ('Sleep', 'Query', 'Execute') AND user <> 'system user'`

const DROPS_SQL = `
  SELECT concat('DROP DATABASE \`', schema_name, '\`') AS statement FROM information_schema.schemata
  WHERE schema_name NOT IN ('mysql', 'sys', 'information_schema', 'performance_schema')
  UNION ALL
  SELECT concat('DROP USER ', quote(user), '@', quote(host)) FROM mysql.user
  WHERE host = '%' AND user NOT IN ('${ADMIN.user}', '${APP.user}')`

const LISTS = ['SHOW DATABASES', 'SELECT * FROM mysql.user ORDER BY user, host', `SHOW GRANTS FOR ${APP.user}`]

/** The columns of the replication status that are settings, and not progress. */
const SET_UP = /_(Host|Port|User|Delay|Running|Retry)$|^Replicate_|^(Auto_Position|Using_Gtid|Until_Condition)$/

/** Counters in GTIDs only grow. What has to stay is which servers and domains have written, and that there is no gap. */
const withoutCounters = (gtids: string) => gtids.replace(/(:\d+(-\d+)?|-\d+)(?=,|$)/g, '')

async function variablesOf(server: Server) {
  const rows = await server.adminQuery('SHOW GLOBAL VARIABLES')
  return rows.map(({ Variable_name: name, Value }) => [name, /^gtid_/.test(name) ? withoutCounters(Value) : Value])
}

const setUpIn = (status: Row) => Object.entries(status).filter(([column]) => SET_UP.test(column))

export const mysqlReset = (kind: 'mariadb' | 'mysql'): Reset => ({
  otherSessions: (server) => server.adminQuery(OTHER_SESSIONS_SQL),
  stateOf: (server) =>
    Promise.all([
      variablesOf(server),
      server.adminQuery(`SHOW ${wordsOf(kind).replica} STATUS`).then((rows) => rows.map(setUpIn)),
      ...LISTS.map((sql) => server.adminQuery(sql)),
    ]),
  async wipe(primary) {
    const drops = (await primary.adminQuery(DROPS_SQL)).map(({ statement }) => statement)
    await primary.adminQuery([...drops, `CREATE DATABASE ${DATABASE} CHARACTER SET utf8mb4`].join('; '))
  },
})
