import type { Role } from '../options/options.ts'
import { GtidSet } from './gtid-set.ts'
import type { GtidSource } from './gtid-source.ts'
import { mariadbSource } from './mariadb-source.ts'
import { cautionFor } from './mysql-cautions.ts'
import { mysqlFailureOf } from './mysql-failures.ts'
import { type Query, type Reader, type Row, type Server, textOf } from './server.ts'

// Selecting a variable that a server lacks is an error, while SHOW leaves it out.
const VARIABLES = `/* readsplit:probe */ SHOW GLOBAL VARIABLES WHERE Variable_name IN
  ('gtid_slave_pos', 'gtid_mode', 'wsrep_on', 'aurora_version', 'replica_net_timeout') OR Variable_name LIKE 'replicate%'`

const IDENTITY = "CONCAT_WS('/', @@server_id, @@hostname, @@port, @@datadir) AS identity, DATABASE() AS name"

// read_only is a number on most servers, and a word since MariaDB 12. Aurora's readers set only innodb_read_only.
const READ_ONLY = "IF(CONCAT(@@global.read_only) IN ('0', 'OFF') AND NOT @@innodb_read_only, 'n', 'y') AS read_only"

/** An operator can change settings while a server runs, so they are asked for again this often. */
const PROBES_PER_SURVEY = 1000

const MYSQL: Record<Role, GtidSource> = {
  primary: {
    // A commit under way can reach a replica first. It moves from owned to executed, so they are read in that order.
    columns: '@@global.gtid_owned AS owned, @@global.gtid_executed AS position',
    // Without a binary log, a primary gives its own transactions no GTID.
    enabled: "@@global.gtid_mode = 'ON' AND @@global.log_bin",
    unavailable: 'its GTIDs are off',
    read(column) {
      const [executed, owned] = [column('position'), column('owned').replace(/#\d+/g, '')]
      const ceiling = owned === '' ? undefined : GtidSet.parse(executed === '' ? owned : `${executed},${owned}`)
      return { position: GtidSet.parse(executed), ceiling }
    },
  },
  replica: {
    columns: '@@global.gtid_executed AS position, @@global.server_uuid AS uuid',
    enabled: "@@global.gtid_mode = 'ON'",
    unavailable: 'its GTIDs are off',
    read(column) {
      const position = GtidSet.parse(column('position'))
      return { position, applied: position?.without(column('uuid')) }
    },
  },
}

function none(unavailable: string): GtidSource {
  return { columns: "'' AS position", enabled: '0', unavailable, read: () => undefined }
}

function sourceOf(variables: Row, role: Role, mariadb: GtidSource): GtidSource {
  if ('aurora_version' in variables) return none('Aurora does not replicate by GTID')
  if (variables.wsrep_on === 'ON') return none('Galera does not replicate by GTID')
  if ('gtid_slave_pos' in variables) return mariadb
  return 'gtid_mode' in variables ? MYSQL[role] : none('it has no GTIDs')
}

/** What seldom changes, and so is not asked in every probe. */
interface Survey {
  readonly source: GtidSource
  readonly settings: readonly Row[]
  /** From the first probe that follows. */
  found?: { readonly identity: string; readonly caution: string | undefined }
  probes: number
}

async function survey(query: Query, role: Role, mariadb: GtidSource): Promise<Survey> {
  const rows = await query(VARIABLES)
  const variables = Object.fromEntries(rows.map((row) => [textOf(row, 'Variable_name'), textOf(row, 'Value')]))
  const source = sourceOf(variables, role, mariadb)
  if (role === 'primary') return { source, settings: [], probes: 0 }
  // MySQL 8.4 knows only the new word, and 5.7 only the old. Most accounts may use neither.
  const word = 'replica_net_timeout' in variables ? 'REPLICA' : 'SLAVE'
  const status = `/* readsplit:probe */ SHOW ${'gtid_slave_pos' in variables ? 'ALL SLAVES' : word} STATUS`
  return { source, settings: [variables, ...(await query(status).catch(() => []))], probes: 0 }
}

function reader(role: Role): Reader {
  const mariadb = mariadbSource(role)
  let known: Survey | undefined
  return async (query) => {
    const surveyed = known ?? (await survey(query, role, mariadb))
    const { source, settings } = surveyed
    // After a failure, the address may lead to another kind of server.
    known = undefined
    const [row] = await query(
      `/* readsplit:probe */ SELECT ${IDENTITY}, ${READ_ONLY}, ${source.columns}, IF(${source.enabled}, 'y', 'n') AS enabled`,
    )
    const column = (name: string): string => textOf(row, name)
    const [identity, database] = [column('identity'), column('name')]
    surveyed.found ??= { identity, caution: cautionFor(settings, database) }
    const isSame = surveyed.found.identity === identity
    if (isSame && ++surveyed.probes < PROBES_PER_SURVEY) known = surveyed
    const positions = column('enabled') === 'y' ? await source.read(column, query) : undefined
    const { position, caution } = positions ?? {}
    return {
      ...positions,
      identity,
      cluster: undefined,
      database,
      standby: role === 'primary' && column('read_only') === 'y' ? true : undefined,
      writable: column('read_only') === 'n',
      subscriber: false,
      position,
      shippable: position,
      caution: caution ?? (isSame ? surveyed.found.caution : undefined),
      unavailable: position === undefined ? source.unavailable : undefined,
    }
  }
}

async function identify(query: Query): Promise<string> {
  return textOf((await query(`/* readsplit:probe */ SELECT ${IDENTITY}`))[0], 'identity')
}

/** MySQL and MariaDB. */
export const mysql: Server = { identify, reader, failureOf: mysqlFailureOf, replicasRunSerializable: true }
