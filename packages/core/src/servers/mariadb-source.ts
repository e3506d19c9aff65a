import type { Role } from '../options/options.ts'
import { GtidDomains } from './gtid-domains.ts'
import type { GtidSource } from './gtid-source.ts'
import { ImportDetector } from './mariadb-imports.ts'

const REPLICA: GtidSource = {
  // A former primary's own writes are not in gtid_slave_pos.
  columns: `@@global.gtid_slave_pos AS position, @@global.gtid_current_pos AS written,
    @@global.gtid_binlog_state AS history`,
  enabled: '1',
  unavailable: 'its GTIDs cannot be read',
  read: (column) => ({ position: GtidDomains.parse(column('position'), column('written'), column('history')) }),
}

const UNLOGGED =
  'it replicates from another server without log_slave_updates, so replicas lack those changes and get no reads. ' +
  'Turn on log_slave_updates on it and rebuild the replicas. If they do have those changes, as after a promotion, ' +
  'run STOP ALL SLAVES on it and restart the application'

function cautionFor(beyond: string, shared: readonly string[]): string | undefined {
  if (beyond !== '') {
    return (
      `its gtid_slave_pos (${beyond}) is beyond its binary log, so replicas get no reads until it writes a ` +
      'higher number. Turn on log_slave_updates before a switchover; after RESET MASTER, empty gtid_slave_pos'
    )
  }
  if (shared.length === 0) return undefined
  return (
    `it and a server that it replicates from both write in GTID domain ${shared.join(', ')}, so replicas are harder ` +
    'to prove fresh and get fewer reads. Give each server that takes writes a gtid_domain_id of its own'
  )
}

function primarySource(): GtidSource {
  let known: { readonly identity: string; readonly detector: ImportDetector } | undefined
  return {
    columns: `@@global.gtid_binlog_pos AS position, @@global.gtid_slave_pos AS applied,
      @@global.gtid_binlog_state AS history, CONCAT(@@global.server_id) AS server,
      IF(@@global.log_slave_updates, 'y', 'n') AS logs_applied`,
    enabled: '@@global.log_bin',
    unavailable: 'its binary log is off',
    async read(column, query) {
      const identity = column('identity')
      if (known?.identity !== identity) known = { identity, detector: new ImportDetector() }
      const imports = await known.detector.read(column, query)
      const domains = GtidDomains.ofPrimary(column('position'), column('applied'), column('history'), imports)
      if (domains === undefined) return undefined
      const { position, ceiling, beyond, shared } = domains
      return {
        position,
        ceiling,
        hasSharedDomain: shared.length > 0,
        hasUnloggedWrites: imports.areUnlogged,
        caution: imports.areUnlogged ? UNLOGGED : cautionFor(beyond, shared),
      }
    },
  }
}

/** Each node needs one of its own, since a primary's remembers earlier probes. */
export function mariadbSource(role: Role): GtidSource {
  return role === 'primary' ? primarySource() : REPLICA
}
