import type { Router } from '@readsplit/core'
import type { Pool } from './pools/pool.ts'
import type { Pools } from './pools/pools.ts'

/** What a data source shares with its runners, builders and managers. */
export interface Shared {
  readonly router: Router<Pool>
  readonly pools: Pools
  /** False before `initialize()` and after `destroy()`, when queries fail as they do on a plain DataSource. */
  connected: boolean
}
