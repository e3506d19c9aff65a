import type { Dialect } from '../schema'
import type { Tenant } from './schema'

/** Statements by name. `$t` stands for the tenant, and a placeholder takes the tenant as its value. */
type Texts = Record<string, string>

interface Statements {
  /** These set a value that the text shows, until it is reset. Replicas can be given the same. */
  literal: Texts
  /** These set a value until it is reset, but the text alone does not say which. */
  hidden: Texts
  /** These last for one transaction. */
  local: Texts
  /** Several statements in one text, or one inside another. A client that prepares every statement may refuse them. */
  several: Texts
  resets: Texts
  failing: Texts
}

export const STATEMENTS: Record<Dialect, Statements> = {
  postgres: {
    literal: {
      set: "SET app.tenant = '$t'",
      'set-session': '/* tenant */ set session "app"."tenant" to $t',
      'set-config': "SELECT set_config('app.tenant', '$t', false)",
      parameter: "SELECT set_config('app.tenant', $1, false)",
      team: "SET app.team = '$t'",
      role: 'SET ROLE $t',
      'role-config': "SELECT set_config('role', '$t', false)",
      schema: 'SET search_path = of_$t, public',
    },
    hidden: {
      computed: "SELECT set_config('app.tenant', name, false) FROM members WHERE name = '$t'",
      'computed-name': "SELECT set_config('app.' || 'tenant', '$t', false)",
      copied: "SELECT set_config('app.team', current_setting('app.tenant', true), false)",
      'from-clause': "SELECT * FROM pg_catalog.set_config('app.tenant', '$t', false)",
      function: "SELECT enter('$t')",
      'stable-function': "SELECT enter_stable('$t')",
      'nested-function': "SELECT enter_nested('$t')",
      'nested-stable-function': "SELECT enter_nested_stable('$t')",
      'dynamic-function': "SELECT enter_dynamic('$t')",
      'team-function': 'SELECT enter_team($1)',
      'role-function': "SELECT enter_role('$t')",
      insert: "INSERT INTO visits VALUES (enter('$t'))",
      update: "UPDATE members SET name = enter(name) WHERE name = '$t'",
      trigger: "INSERT INTO logins VALUES ('$t')",
      'deferred-trigger': "INSERT INTO late_logins VALUES ('$t')",
      procedure: "CALL sign_in('$t')",
      block: "DO $$ BEGIN PERFORM set_config('app.tenant', '$t', false); END $$",
    },
    local: {
      'set-local': "SET LOCAL app.tenant = '$t'",
      'local-config': "SELECT set_config('app.tenant', $1, true)",
      'local-role': 'SET LOCAL ROLE $t',
    },
    several: {
      'two-settings': "SET app.tenant = '$t'; SET ROLE $t",
      'then-reset-role': "SELECT set_config('app.tenant', '$t', false); SET ROLE $t; RESET ROLE",
      'after-read': "SELECT 1; SET app.tenant = '$t'",
      'then-failure': "SET app.tenant = '$t'; SELECT 1 / 0",
      'prepare-execute': "PREPARE p AS SELECT enter('$t'); EXECUTE p; DEALLOCATE p",
    },
    resets: {
      reset: 'RESET app.tenant',
      default: 'SET app.tenant TO DEFAULT',
      empty: "SELECT set_config('app.tenant', '', false)",
      'reset-role': 'RESET ROLE',
      'reset-all': 'RESET ALL',
      discard: 'DISCARD ALL',
    },
    failing: {
      'failing-function': "SELECT enter_and_fail('$t')",
      'unknown-role': 'SET ROLE nobody',
      'failing-read': 'SELECT no_such_column FROM documents',
      cancelled: 'SELECT pg_cancel_backend(pg_backend_pid()), pg_sleep(5)',
    },
  },
  mysql: {
    literal: {
      set: "SET @tenant = '$t'",
      'set-quoted': "/* tenant */ set @`Tenant` := '$t'",
      parameter: 'SET @tenant = ?',
      team: "SET @team = '$t'",
      both: "SET @team = '$t', @tenant = '$t'",
      role: 'SET ROLE $t',
    },
    hidden: {
      computed: "SET @tenant = (SELECT name FROM members WHERE name = '$t')",
      copied: 'SET @team = @tenant',
      into: "SELECT name INTO @tenant FROM members WHERE name = '$t'",
      assignment: "SELECT @tenant := '$t' AS tenant",
      'versioned-comment': "/*!50000 SET @tenant = '$t' */",
      function: "SELECT enter('$t')",
      'stable-function': "SELECT enter_stable('$t')",
      'nested-function': "SELECT enter_nested('$t')",
      'team-function': 'SELECT enter_team(?)',
      do: "DO enter('$t')",
      insert: "INSERT INTO visits VALUES (enter('$t'))",
      update: "UPDATE members SET name = (@tenant := name) WHERE name = '$t'",
      trigger: "INSERT INTO logins VALUES ('$t')",
      procedure: "CALL sign_in('$t')",
      'out-parameter': "CALL look_up('$t', @tenant)",
      block: "BEGIN NOT ATOMIC SET @tenant = '$t'; END",
    },
    local: {},
    several: {
      'two-settings': "SET @tenant = '$t'; SET ROLE $t",
      'then-reset-role': "SET @tenant = '$t'; SET ROLE $t; SET ROLE NONE",
      'after-read': "SELECT 1; SET @tenant = '$t'",
      'then-failure': "SET @tenant = '$t'; SELECT no_such_column",
      immediate: "EXECUTE IMMEDIATE 'SET @tenant = ''$t'''",
      'prepare-execute': "PREPARE p FROM 'SET @tenant = ''$t'''; EXECUTE p; DEALLOCATE PREPARE p",
    },
    resets: {
      reset: 'SET @tenant = NULL',
      'reset-role': 'SET ROLE NONE',
      'reset-all': 'SET @tenant = NULL, @team = NULL',
    },
    failing: {
      'failing-function': "SELECT enter_and_fail('$t')",
      'unknown-role': 'SET ROLE nobody',
      'failing-read': 'SELECT no_such_column FROM documents',
      cancelled: 'KILL QUERY CONNECTION_ID()',
    },
  },
}

export interface Statement {
  sql: string
  values: string[]
}

export function statementFor(dialect: Dialect, way: string, tenant: Tenant): Statement {
  const text: string = Object.assign({}, ...Object.values(STATEMENTS[dialect]))[way]
  return { sql: text.replaceAll('$t', tenant), values: /\$1|\?/.test(text) ? [tenant] : [] }
}

/** For hooks that take no values. */
export const inlined = ({ sql, values }: Statement) => sql.replace(/\$1|\?/, `'${values[0]}'`)

/** Each gives rows of a `name` and, as `value`, the server's port. */
export const READS: Record<Dialect, Texts> = {
  postgres: {
    table: "SELECT name, current_setting('port') AS value FROM documents",
    view: 'SELECT name, value FROM settings',
    'through-function': 'SELECT name, value FROM visible()',
    variable: "SELECT coalesce(current_setting('app.tenant', true), '') AS name, current_setting('port') AS value",
  },
  mysql: {
    view: 'SELECT name, value FROM settings',
    variable: "SELECT coalesce(concat('', @tenant), '') AS name, value FROM settings WHERE name = 'anyone'",
  },
}

/** Long enough that rows are still arriving when the reader gives up. */
export const LONG_READ: Record<Dialect, string> = {
  postgres: "SELECT repeat('x', 1000) AS filler FROM generate_series(1, 2000)",
  mysql: "SELECT repeat('x', 1000) AS filler FROM seq_1_to_2000",
}
