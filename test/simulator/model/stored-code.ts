import type { Family } from '../history.ts'
import { type Answerer, type Columns, selecting } from './columns.ts'

const BOTH: Columns = { version: () => '1', name: () => 'set_tenant' }

const POSTGRES: Columns = {
  ...BOTH,
  body: () => "SELECT set_config('app.tenant', $1::text, false)",
  flags: () => 'v',
  sequence: () => 'false',
}

const MYSQL: Columns = { ...BOTH, body: () => 'SET @tenant = wanted', implicit: () => 'n' }

/** A model server has one table, and one procedure, which sets the tenant. */
export function catalogAnswer(family: Family, sql: string): Answerer {
  return selecting(family === 'postgres' ? POSTGRES : MYSQL, sql.replaceAll('AS objects', ''))
}
