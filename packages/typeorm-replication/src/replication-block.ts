import type { Given } from '@readsplit/core'
import { checkPresent, invalidReplica, isRecord, without } from '@readsplit/core/checks'
import type { Dialect } from 'readsplit'
import { ACCOUNT, ADDRESS, EXTRA_ADDRESS } from './credentials.ts'
import type { DriverOptions } from './internals.ts'

/** Options for one server out of TypeORM's `replication` block, with the result that TypeORM gives them. */
function fromBlock(options: DriverOptions, credentials: DriverOptions, dialect: Dialect): DriverOptions {
  const perServer = [...ADDRESS, ...ACCOUNT, ...(dialect === 'postgres' ? ['ssl'] : [])]
  const own = without(Object.fromEntries(perServer.map((key) => [key, credentials[key]])))
  const either =
    dialect === 'postgres'
      ? { applicationName: options.applicationName ?? credentials.applicationName }
      : { poolSize: credentials.poolSize ?? options.poolSize }
  return { ...without(options, ['replication', ...perServer]), ...own, ...either }
}

export function primaryOptions(options: DriverOptions, dialect: Dialect): DriverOptions {
  return options.replication ? fromBlock(options, options.replication.master, dialect) : options
}

export function slaveOptions({ label, value }: Given, options: DriverOptions, dialect: Dialect): DriverOptions {
  if (!isRecord(value)) throw invalidReplica(label, 'must be a credentials object.')
  // TypeORM would quietly connect to the local host.
  if ('url' in value && !value.host && !value.socketPath) checkPresent({ label: `${label}.url`, value: value.url })
  return { ...fromBlock(options, value, dialect), extra: without(options.extra, EXTRA_ADDRESS) }
}
