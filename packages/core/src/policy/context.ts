import type { MonitorContext } from '../monitor/context.ts'
import type { Dialect } from '../sql/statement.ts'
import type { Tables } from './tables.ts'

export interface PolicyContext extends MonitorContext {
  readonly dialect: Dialect
  readonly tables: Tables
}

/** A database, as far as the rules need to know it. */
export interface Governed {
  readonly name: string
  readonly context: PolicyContext
}
