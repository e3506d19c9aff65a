import { type Query, type Row, textOf } from './server.ts'
import { hexOf, type SessionReader, textOfHex } from './session-reader.ts'

// Only the current database's triggers are listed, since the server would read each database's folder for the rest.
const ROUTINES = `SELECT LOWER(routine_name) AS name, routine_definition AS body, 'n' AS implicit
    FROM information_schema.routines WHERE routine_schema NOT IN ('sys', 'mysql')
  UNION ALL SELECT '', action_statement, 'y' FROM information_schema.triggers WHERE event_object_schema = DATABASE()`

const VERSION = `/* readsplit:catalog */ SELECT CONCAT_WS(' ', COUNT(*), SUM(CRC32(name)), SUM(CRC32(body))) AS version
  FROM (${ROUTINES}) AS objects`

// MySQL 5.7 has no roles, and only MariaDB lists user variables for an ordinary account.
const WHO = `/* readsplit:session */ SELECT HEX(DATABASE()) AS db /*M! , HEX(CURRENT_ROLE()) AS role, 'y' AS lists */
  /*!80000 , HEX(CURRENT_ROLE()) AS roles */`
const USER_VARIABLES =
  '/* readsplit:session */ SELECT HEX(variable_name) AS name FROM information_schema.user_variables'

/** These follow the current database, cannot be set for a session, or would make a replica's session writable. */
const NEVER_REPEATED =
  /read_only$|_database$|^(max_allowed_packet|net_buffer_length|max_user_connections|sql_log_bin)$|^(gtid|wsrep|session_track)_/

const quoted = (name: string): string => `\`${name.replaceAll('`', '``')}\``

async function variablesOf(query: Query, scope: string): Promise<Map<string, string>> {
  const rows = await query(`/* readsplit:session */ SHOW ${scope} VARIABLES`)
  return new Map(rows.map((row) => Object.values(row).map((value) => String(value ?? '')) as [string, string]))
}

/** A user variable's value as SQL. It is `undefined` for a fraction, whose text would not give it back exactly. */
function userVariableIn(row: Row | undefined, index: number): string | undefined {
  if (row?.[`v${index}`] == null) return 'NULL'
  const [hex, hexOfText, charset, collation] = textOf(row, `v${index}`).split(' ')
  // HEX() of a number differs from HEX() of its digits, so the two agree only if the variable holds a string.
  if (hex === hexOfText) return `_${charset} X'${hex}'${charset === 'binary' ? '' : ` COLLATE ${collation}`}`
  return /^-?\d+$/.exec(textOfHex(hexOfText ?? ''))?.[0]
}

async function userVariablesOf(query: Query, names: readonly string[]): Promise<[string, string | undefined][]> {
  if (names.length === 0) return []
  const columns = names.map((name, index) => {
    const variable = `@${quoted(name.slice(1))}`
    return `CONCAT(HEX(${variable}), ' ', HEX(CONCAT(${variable})), ' ', CHARSET(${variable}), ' ', COLLATION(${variable})) AS v${index}`
  })
  const [row] = await query(`/* readsplit:session */ SELECT ${columns.join(', ')}`)
  return names.map((name, index) => [name, userVariableIn(row, index)])
}

export const mysqlSession: SessionReader = {
  codeVersion: async (query) => textOf((await query(VERSION))[0], 'version'),

  readCode: async (query) =>
    (await query(`/* readsplit:catalog */ ${ROUTINES}`)).map((row) => ({
      name: textOf(row, 'name'),
      body: textOf(row, 'body') || undefined,
      isVolatile: true,
      isImplicit: textOf(row, 'implicit') === 'y',
    })),

  async read(query, names, code) {
    const [who] = await query(WHO)
    const listed = who?.lists === undefined ? undefined : await query(USER_VARIABLES).catch(() => undefined)
    if (listed === undefined && code.hasHiddenBody) return undefined
    const own = listed?.map((row) => `@${textOfHex(textOf(row, 'name')).toLowerCase()}`) ?? code.settings
    const assigned = await userVariablesOf(query, [...new Set([...own, ...names.filter((name) => name[0] === '@')])])
    const [session, defaults] = [await variablesOf(query, 'SESSION'), await variablesOf(query, 'GLOBAL')]
    if (session.get('autocommit') === 'OFF' || assigned.some(([, value]) => value === undefined)) return undefined
    for (const [name, text] of session) {
      const differs = defaults.has(name) && (defaults.get(name) !== text || names.includes(name))
      if (differs && !NEVER_REPEATED.test(name))
        assigned.push([name, /^\d+(\.\d+)?$/.test(text) ? text : `_utf8mb4 X'${hexOf(text)}'`])
    }
    const assignments = assigned.map(
      ([name, value]) => `${name[0] === '@' ? '@' : 'SESSION '}${quoted(name.replace(/^@/, ''))} = ${value}`,
    )
    const database = textOfHex(textOf(who, 'db'))
    // MySQL gives its roles quoted, as SET ROLE takes them.
    const role = who?.role == null ? textOfHex(textOf(who, 'roles')) || 'NONE' : quoted(textOfHex(textOf(who, 'role')))
    return {
      values: new Map([
        ...[...session].filter(([name]) => names.includes(name) && !NEVER_REPEATED.test(name)),
        ...(assigned as [string, string][]),
        ['use', database],
        ['role', role],
      ]),
      statements: [
        ...(who?.lists === undefined && who?.roles === undefined ? [] : [`SET ROLE ${role}`]),
        ...(database === '' ? [] : [`USE ${quoted(database)}`]),
        ...(assignments.length === 0 ? [] : [`SET ${assignments.join(', ')}`]),
      ],
      temporaryTables: code.temporaryTables,
      isSerializable: false,
    }
  },
}
