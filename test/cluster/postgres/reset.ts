import pg from 'pg'
import { ADMIN, APP, DATABASE } from '../accounts'
import type { Reset } from '../engine'

const OTHER_SESSIONS_SQL = `SELECT pid FROM pg_stat_activity WHERE backend_type = 'client backend' AND usename <> '${ADMIN.user}'`

const DROPS_SQL = `
  SELECT 1, format('DROP DATABASE %I (FORCE)', datname) AS sql FROM pg_database WHERE NOT datistemplate
  UNION ALL
  SELECT 2, format('DROP ROLE %I', rolname) FROM pg_roles WHERE rolname !~ '^(pg_.*|${ADMIN.user}|${APP.user})$'
  ORDER BY 1`

const STATE_SQL = `
  SELECT pg_is_in_recovery() AS is_replica,
    (SELECT timeline_id FROM pg_control_checkpoint()),
    array(SELECT (datname, datdba, datconnlimit, datacl)::text FROM pg_database ORDER BY 1) AS databases,
    array(SELECT r::text FROM pg_authid r ORDER BY 1) AS roles,
    array(SELECT m::text FROM pg_auth_members m ORDER BY 1) AS memberships,
    array(SELECT s::text FROM pg_db_role_setting s ORDER BY 1) AS role_settings,
    array(SELECT a::text FROM pg_parameter_acl a ORDER BY 1) AS setting_grants,
    array(SELECT (name, setting)::text FROM pg_file_settings ORDER BY 1) AS file_settings,
    array(SELECT (name, setting)::text FROM pg_settings ORDER BY 1) AS settings,
    array(SELECT slot_name::text FROM pg_replication_slots ORDER BY 1) AS slots`

export const postgresReset: Reset = {
  otherSessions: (server) => server.adminQuery(OTHER_SESSIONS_SQL),
  stateOf: (server) => server.adminQuery(STATE_SQL),
  async wipe({ port }) {
    const client = new pg.Client({ ...ADMIN, host: '127.0.0.1', port, database: 'template1', ssl: false })
    // A lost connection also rejects the query.
    client.on('error', () => {})
    try {
      await client.connect()
      for (const { sql } of (await client.query(DROPS_SQL)).rows) await client.query(sql)
      await client.query(`CREATE DATABASE ${DATABASE} OWNER ${APP.user} STRATEGY FILE_COPY`)
    } finally {
      await client.end()
    }
  },
}
