import { rowIfAllowed } from './postgres-columns.ts'
import { flag } from './postgres-rows.ts'
import type { Query, Row } from './server.ts'

const EXTENSIONS = `current_setting('rds.extensions', true)`

/**
 * Aurora answers aurora_version(), but may not list it in pg_proc, and calling it anywhere else leaves an error in the
 * server's log. These columns fail nowhere. Amazon's own drivers tell Aurora from RDS by the extension aurora_stat_utils.
 */
export const AURORA_COLUMNS = `(EXISTS (SELECT FROM pg_catalog.pg_proc WHERE proname = 'aurora_version')
    OR coalesce(${EXTENSIONS}, '') LIKE '%aurora_stat_utils%')::text AS aurora,
  (coalesce(${EXTENSIONS}, '') = ''
    AND EXISTS (SELECT FROM pg_catalog.pg_roles WHERE rolname = 'rdsadmin'))::text AS maybe_aurora`

/** `signs` has `AURORA_COLUMNS`. Only a server of Amazon's that does not list its extensions is asked outright. */
export async function isAurora(query: Query, signs: Row | undefined): Promise<boolean> {
  if (flag(signs, 'aurora')) return true
  if (!flag(signs, 'maybe_aurora')) return false
  return (await rowIfAllowed(query, '/* readsplit:probe */ SELECT aurora_version()')) !== undefined
}
