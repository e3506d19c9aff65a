import { ANY_NAME } from '../sql/routine-text.ts'
import { DEFAULT_ISOLATION } from '../sql/setting-commands.ts'
import { textOf } from './server.ts'
import { hexOf, type SessionReader, textOfHex } from './session-reader.ts'

/** Writes a text as an SQL value. Probe queries take no parameters, and hexadecimal needs no escaping. */
export function literal(text: string): string {
  return `pg_catalog.convert_from(pg_catalog.decode('${hexOf(text)}', 'hex'), 'UTF8')`
}

/** The first OID of an application's own objects. Those with lower OIDs come with the server. */
const FIRST_OWN = 16384
const USES_OF_FUNCTIONS = `pg_catalog.pg_depend WHERE refclassid = 'pg_catalog.pg_proc'::regclass`

const VERSION = `/* readsplit:catalog */ SELECT concat(count(*), ' ', sum(xmin::text::bigint)) AS version FROM (
  SELECT xmin FROM pg_catalog.pg_proc WHERE oid >= ${FIRST_OWN}
  UNION ALL SELECT xmin FROM pg_catalog.pg_rewrite WHERE oid >= ${FIRST_OWN}
  UNION ALL SELECT xmin FROM pg_catalog.pg_policy
  UNION ALL SELECT xmin FROM ${USES_OF_FUNCTIONS} AND refobjid >= ${FIRST_OWN}) AS objects`

/** Matches the OIDs of current_setting and set_config in the stored tree of a view or policy. */
const USES_SETTINGS = `':funcid (2077|2078|3294) '`

// A body written with BEGIN ATOMIC or RETURN is kept only as a tree. Printing a tree locks its tables, and the probe
// must not wait behind a migration.
const CODE = `/* readsplit:catalog */ SELECT '' AS name, left(set_config('lock_timeout', '200', true), 0) AS body, '' AS flags
  UNION ALL SELECT lower(proname::text) COLLATE "default",
    (CASE WHEN lanname IN ('c', 'internal') THEN NULL WHEN prosrc = '' THEN pg_get_functiondef(p.oid) ELSE prosrc END) COLLATE "default",
    concat(provolatile, (SELECT ' implicit' FROM ${USES_OF_FUNCTIONS} AND refobjid = p.oid AND classid <> refclassid LIMIT 1))
    FROM pg_catalog.pg_proc p JOIN pg_catalog.pg_language l ON l.oid = prolang WHERE p.oid >= ${FIRST_OWN}
  UNION ALL SELECT '', pg_get_ruledef(oid), 's implicit' FROM pg_catalog.pg_rewrite
    WHERE oid >= ${FIRST_OWN} AND ev_action::text ~ ${USES_SETTINGS}
  UNION ALL SELECT '', pg_get_expr(polqual, polrelid), 's implicit' FROM pg_catalog.pg_policy
    WHERE polqual::text ~ ${USES_SETTINGS}`

const NEVER_REPEATED = /^transaction_|^\w*read_only$|^seed$|[^\w.$]/

// pg_settings omits the role and the application's own settings, so those are asked for by name.
function sessionSql(named: readonly string[], custom: readonly string[]): string {
  const list = (names: readonly string[]): string => `unnest('{${names.map((name) => `"${name}"`)}}'::text[])`
  const hex = (value: string): string => `encode(convert_to(${value}, 'UTF8'), 'hex')`
  return `/* readsplit:session */ WITH listed AS (SELECT lower(name) AS name, source FROM pg_catalog.pg_settings)
    SELECT name, ${hex('current_setting(name, true)')} AS value FROM (
      SELECT name FROM listed WHERE source = 'session'
      UNION SELECT ${list(named)}
      UNION (SELECT ${list(custom)} EXCEPT SELECT name FROM listed)
      UNION SELECT 'role' WHERE current_setting('role') <> 'none'
      UNION SELECT 'session_authorization' FROM pg_stat_get_activity(pg_backend_pid())
        WHERE pg_get_userbyid(usesysid) <> session_user) AS names
    UNION ALL SELECT '', ${hex('lower(relname::text)')} FROM pg_catalog.pg_class
      WHERE pg_my_temp_schema() <> 0 AND relnamespace = pg_my_temp_schema()`
}

export const postgresSession: SessionReader = {
  codeVersion: async (query) => textOf((await query(VERSION))[0], 'version'),

  readCode: async (query) =>
    (await query(CODE)).map((row) => ({
      name: textOf(row, 'name'),
      body: row.body == null ? undefined : textOf(row, 'body'),
      isVolatile: textOf(row, 'flags').startsWith('v'),
      isImplicit: textOf(row, 'flags').endsWith('implicit'),
    })),

  async read(query, names, code) {
    // If stored code both makes and reads settings under computed names, there is no name to ask the server for.
    if (code.readsComputedName && (code.settings.has(ANY_NAME) || names.includes(ANY_NAME))) return undefined
    const askable = (all: Iterable<string>): string[] => [...all].filter((name) => !NEVER_REPEATED.test(name))
    const rows = await query(sessionSql(askable(names), askable(code.settings)))
    const found = rows.flatMap((row) =>
      row.value == null ? [] : { name: textOf(row, 'name'), text: textOfHex(textOf(row, 'value')) },
    )
    const settings = found.filter(({ name }) => name !== '' && !NEVER_REPEATED.test(name))
    const values = new Map(settings.map(({ name, text }) => [name, text]))
    // A role may lack the right to make the other settings, so it is dropped first and taken last.
    const { role, session_authorization, ...others } = Object.fromEntries(values)
    const inOrder = [['role', role && 'none'], ...Object.entries({ ...others, session_authorization, role })]
    const calls = inOrder.flatMap(([name, value]) =>
      value === undefined ? [] : `pg_catalog.set_config('${name}', ${literal(value)}, false)`,
    )
    return {
      values,
      statements: calls.length === 0 ? [] : [`/* readsplit:session */ SELECT ${calls.join(', ')}`],
      temporaryTables: found.filter(({ name }) => name === '').map(({ text }) => text),
      isSerializable: values.get(DEFAULT_ISOLATION) === 'serializable',
    }
  },
}
