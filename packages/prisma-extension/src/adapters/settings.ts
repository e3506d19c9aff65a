// Every private name of Prisma's adapters that readsplit relies on is in this file.
import { isRecord } from '@readsplit/core/checks'
import { isSplitInPassword, whyUnsupported } from '@readsplit/core/connections'
import { configOfConnection, configOfUrl, type MariaDbConfig, type MariaDbPool } from '@readsplit/mysql-driver'
import type { PgConfig, PgPool } from '@readsplit/postgres-driver'
import { privateValues } from './private-fields.ts'

/** What a driver adapter was constructed with, as far as that can be found. */
interface AdapterSettings<Config, Pool> {
  readonly config?: Config | undefined
  readonly options?: object | undefined
  readonly externalPool?: Pool | undefined
}

export type MariaDbAdapterSettings = AdapterSettings<MariaDbConfig, MariaDbPool>

export function pgAdapterSettings(adapter: object): AdapterSettings<PgConfig, PgPool> {
  const { config, options, externalPool } = adapter as AdapterSettings<PgConfig, PgPool>
  return { config, options, externalPool: externalPool ?? undefined }
}

export function whyPgAdapterIsUnsupported(adapter: object): string | undefined {
  return whyUnsupported('@prisma/adapter-pg', adapter, ['config', 'options', 'externalPool'])
}

/** A minifier renames `#private` fields, so they are told apart by shape and order. */
export function mariaDbAdapterSettings(adapter: object): MariaDbAdapterSettings {
  const isSetting = (value: unknown): boolean =>
    typeof value === 'string' || (isRecord(value) && value.supportsRelationJoins === undefined)
  const [first, options] = privateValues(adapter).filter(isSetting)
  // Since Prisma 7.10 the first is tagged, because it may be a pool. An unknown tag must not pass for settings.
  const given = isRecord(first) && typeof first.type === 'string' ? first : { config: first }
  const externalPool = given.pool as MariaDbPool | undefined
  const config = externalPool === undefined ? configOf(given.config) : configOfPool(externalPool)
  return { config, options: options as object | undefined, externalPool }
}

function configOf(given: unknown): MariaDbConfig | undefined {
  if (isRecord(given)) return given
  const url = URL.parse(String(given))
  // With an unescaped / or # in the password, the URL's host and database would be parts of that password.
  return url === null || isSplitInPassword(url) ? undefined : configOfUrl(url)
}

function configOfPool(pool: object): MariaDbConfig | undefined {
  const inner = privateValues(pool).find((field) => isRecord(field) && isRecord(field.opts))
  if (!isRecord(inner) || !isRecord(inner.opts) || !isRecord(inner.opts.connOptions)) return undefined
  const { connOptions, ...poolOptions } = inner.opts
  return { ...configOfConnection(connOptions), ...poolOptions }
}
