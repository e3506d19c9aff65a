import { DataSource } from 'typeorm'
import { dialectOf, type ReplicatedDataSourceOptions, settingsOf } from './options.ts'
import { dataSourceOverrides } from './overrides.ts'
import { defineMethods } from './patching.ts'
import type { ReadOnlyTransactions } from './read-only-transaction.ts'
import { routingFor } from './route-data-source.ts'

export interface ReplicatedDataSource extends ReadOnlyTransactions {}

/** A DataSource that sends plain reads to replicas. */
// biome-ignore lint/suspicious/noUnsafeDeclarationMerging: the method is defined below, with the overrides.
export class ReplicatedDataSource extends DataSource {
  constructor(options: ReplicatedDataSourceOptions) {
    const dialect = dialectOf(options)
    const settings = settingsOf(options)
    super(options)
    routingFor(this, dialect, settings).install()
  }
}

// The overrides go on the class, so that a subclass can override them in turn and call `super`.
defineMethods(ReplicatedDataSource.prototype, dataSourceOverrides(DataSource.prototype))

// typeorm-transactional recognises a data source by the name of its class.
Object.defineProperty(ReplicatedDataSource, 'name', { value: DataSource.name })
