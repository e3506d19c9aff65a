// The slices of pg that are used here. The application brings the driver.
import type { EventEmitter } from 'node:events'
import type { EventfulPool, Row, Socket } from '@readsplit/core/connections'
import type { PgConfig } from './config.ts'

export interface PgClient {
  readonly connection?: { readonly stream?: Socket } & Partial<Pick<EventEmitter, 'on' | 'off'>>
  readonly connectionParameters?: object
  connect(done?: (error?: unknown) => void): Promise<unknown>
  query(statement: object, values?: readonly unknown[]): Promise<{ rows: Row[] }>
  getTypeParser?(oid: number): unknown
  end(): Promise<void>
  on(event: 'error', listener: (error: Error) => void): this
}

export type PgClientClass = new (config: PgConfig) => PgClient

export interface PgHooks {
  readonly onConnect?: ((client: PgClient) => unknown) | undefined
  readonly verify?: ((client: PgClient, done: (error?: unknown) => void) => void) | undefined
}

export interface PgPool extends EventfulPool {
  Client: PgClientClass
  readonly Promise?: PromiseConstructor
  readonly options: PgConfig
  // pg has no public way to renew a pool's connections, or to end a wait for one.
  readonly _clients?: readonly PgClient[]
  readonly _idle?: readonly { readonly client: PgClient }[]
  readonly _expired?: WeakSet<PgClient>
  readonly _pendingQueue?: { callback(error: Error, client: undefined, release: () => void): void }[]
  _remove?(client: PgClient): void
  _pulseQueue?(): void
  end(): Promise<void>
}
