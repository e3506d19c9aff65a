import type { FunctionName } from '../sql/statement.ts'
import { rowIfAllowed } from './postgres-columns.ts'
import { postgresFailureOf } from './postgres-failures.ts'
import { postgresReader } from './postgres-reader.ts'
import { IDENTITY } from './postgres-rows.ts'
import { literal } from './postgres-session.ts'
import { type Query, type Server, textOf } from './server.ts'

function functionsNamed({ schema, name }: FunctionName): string {
  const inSchema = schema === undefined ? '' : ` AND n.nspname = ${literal(schema)}::name`
  return `pg_catalog.pg_proc p JOIN pg_catalog.pg_namespace n ON n.oid = p.pronamespace
    WHERE p.proname = ${literal(name)}::name${inSchema}`
}

async function onlyReads(query: Query, name: FunctionName): Promise<boolean> {
  const [row] = await query(`/* readsplit:catalog */ SELECT bool_and(p.provolatile <> 'v')::text AS reads
    FROM ${functionsNamed(name)}`)
  return textOf(row, 'reads') === 'true'
}

/** The log holds a sequence 32 values ahead of its use, and that is what a standby shows. */
async function isSequence(query: Query, name: string): Promise<boolean> {
  if (name === 'pg_sequences') return true
  const [row] = await query(`/* readsplit:catalog */ SELECT EXISTS (SELECT FROM pg_catalog.pg_class
    WHERE relkind = 'S' AND lower(relname) = ${literal(name)}::name::text)::text AS sequence`)
  return textOf(row, 'sequence') === 'true'
}

async function identify(query: Query): Promise<string> {
  return textOf(await rowIfAllowed(query, `/* readsplit:probe */ SELECT ${IDENTITY} AS identity`), 'identity')
}

export const postgres: Server = {
  identify,
  reader: postgresReader,
  failureOf: postgresFailureOf,
  onlyReads,
  isSequence,
  replicasRunSerializable: false,
}
