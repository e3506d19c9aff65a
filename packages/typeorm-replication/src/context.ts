import type { Router } from '@readsplit/core'
import type { QueryRunner } from 'typeorm'
import type { DriverAdapter, Pool } from './pools/adapter.ts'

/** What a routed data source shares with its runners, builders and managers. */
export interface Context {
  readonly router: Router<Pool>
  readonly adapter: DriverAdapter
  /** Until its first read, the driver does not know that such a runner has a connection, and would not release it. */
  readonly readOnlyRunners: Set<QueryRunner>
  /** False before `initialize()` and after `destroy()`, when queries fail as they do on a plain DataSource. */
  connected: boolean
}
