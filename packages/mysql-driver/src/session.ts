import type { DriverError } from '@readsplit/core/connections'

/** What mysql2 and mariadb have in common. */
export const MYSQL_FAMILY = {
  dialect: 'mysql',
  resets: ['reset', 'changeUser'],
  // Unlike `read_only`, this binds privileged accounts too. Unlike a read-only transaction, it also stops DDL.
  readOnlySql: 'SET SESSION TRANSACTION READ ONLY',
  isRefusal(error: unknown): boolean {
    const { errno, fatal } = (error ?? {}) as DriverError
    return typeof errno === 'number' && errno > 0 && fatal !== true
  },
} as const
