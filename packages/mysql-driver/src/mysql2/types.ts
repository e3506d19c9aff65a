// The slices of mysql2 that are used here. The application brings the driver.
import type { EventfulPool, Socket } from '@readsplit/core/connections'

export type Callback<T> = (error: Error | null, value: T) => void

export interface Mysql2Connection {
  readonly stream?: Socket & { destroy(): unknown }
  query(statement: unknown, parameters: unknown, callback: Callback<unknown>): unknown
  on(event: 'error', listener: (error: Error) => void): unknown
  off(event: 'error', listener: (error: Error) => void): unknown
  release(): void
  destroy(): void
  end(callback: () => void): void
}

export interface NativePool extends EventfulPool {
  readonly config: { readonly connectionLimit: number; connectionConfig: object }
  /** Includes those still connecting, which no event announces. */
  readonly _allConnections?: { readonly length: number; toArray(): Mysql2Connection[] }
  readonly _freeConnections?: { readonly length: number }
  readonly _connectionQueue?: { readonly length: number; shift(): ((error: Error) => void) | undefined }
  getConnection(callback: Callback<Mysql2Connection>): void
  end(callback: (error?: unknown) => void): void
}

export interface Mysql2Library {
  createPool(config: object): NativePool
  createConnection(config: object): Mysql2Connection
}
