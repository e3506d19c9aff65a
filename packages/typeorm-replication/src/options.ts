import { checkNoneMisplaced, checkOptions, type Settings } from '@readsplit/core'
import { invalidOption, isRecord, labelled } from '@readsplit/core/checks'
import { type Dialect, ReadsplitError, type RouterOptions, type Strategy } from 'readsplit'
import type { DataSourceOptions, EntityTarget, ObjectLiteral } from 'typeorm'
import type { DriverOptions } from './internals.ts'

/**
 * What it leaves out is the same as for the primary, except the address: a `url` with no port means the server's default.
 * `extra` is merged over the primary's. A replica with any TLS setting of its own takes none from the primary's URL.
 */
export interface ReplicaCredentials {
  url?: string | undefined
  host?: string | undefined
  port?: number | undefined
  socketPath?: string | undefined
  username?: string | undefined
  password?: string | (() => string | Promise<string>) | undefined
  database?: string | undefined
  ssl?: boolean | string | object | undefined
  poolSize?: number | undefined
  connectTimeout?: number | undefined
  connectTimeoutMS?: number | undefined
  applicationName?: string | undefined
  extra?: object | undefined
  name?: string
  weight?: number
}

/** A URL or credentials. `undefined`, as from an unset variable, is an error at set-up. */
export type TypeOrmReplica = string | ReplicaCredentials | undefined

export type ReadReplicasOptions = RouterOptions<TypeOrmReplica, EntityTarget<ObjectLiteral>>

export type ReplicatedDataSourceOptions = DataSourceOptions & {
  readonly readReplicas?: ReadReplicasOptions | undefined
}

const DIALECTS: Record<string, Dialect> = { postgres: 'postgres', mysql: 'mysql', mariadb: 'mysql' }

/** The `selector` of TypeORM's MySQL replication block. */
const SELECTORS: Record<string, Strategy> = {
  RR: 'round-robin',
  RANDOM: 'random',
  ORDER: (candidates) => candidates[0] as (typeof candidates)[number],
}

export function dialectOf(options: DriverOptions | undefined): Dialect {
  const dialect = Object.hasOwn(DIALECTS, options?.type) ? DIALECTS[options?.type] : undefined
  if (dialect !== undefined) return dialect
  throw new ReadsplitError(
    'READSPLIT_UNSUPPORTED_DATABASE',
    `The data source type ${JSON.stringify(options?.type)} is not supported. Use postgres, mysql or mariadb.`,
  )
}

export const SLAVES = 'replication.slaves'

/** `readReplicas`, with what TypeORM's own `replication` block says filled in. */
export function settingsOf({ readReplicas = {}, replication, ...others }: DriverOptions): Settings {
  checkNoneMisplaced(others)
  if (replication && !isRecord(replication.master)) throw invalidOption('replication.master', 'a credentials object')
  if (replication && !Array.isArray(replication.slaves)) throw invalidOption(SLAVES, 'an array')
  if (!isRecord(replication) || !isRecord(readReplicas)) return checkOptions(readReplicas)
  const settings = checkOptions({
    ...readReplicas,
    replicas: readReplicas.replicas ?? [],
    strategy: readReplicas.strategy ?? SELECTORS[String(replication.selector)],
    defaultRoute: readReplicas.defaultRoute ?? (replication.defaultMode === 'master' ? 'primary' : undefined),
  })
  return { ...settings, replicas: [...labelled(SLAVES, replication.slaves), ...settings.replicas] }
}
