import type { Router } from '@readsplit/core'
import type { DriverAdapter, Pool } from './pools/adapter.ts'

/** What a routed data source shares with its runners, builders and managers. */
export interface Context {
  readonly router: Router<Pool>
  readonly adapter: DriverAdapter
  /** False before `initialize()` and after `destroy()`, when queries fail as they do on a plain DataSource. */
  connected: boolean
}
