import { AsyncLocalStorage } from 'node:async_hooks'
import type { RouterHandle, RouterOptions } from 'readsplit'
import type { Cluster } from '../../cluster'
import type { Dialect } from '../schema'
import type { Program, Unfinished } from './program'
import type { Tenant } from './schema'
import type { Statement } from './statements'

export type Row = { name: string; value: string }

/** How steps are run on a client, on a connection that it has lent, or in a transaction. */
export interface Session {
  send(statement: Statement): Promise<unknown>
  /** `how` is a name in `READS`, or one of the subject's own `reads`. */
  read(how: string): Promise<Row[]>
  transaction(form: 'callback' | 'read-only', work: (inner: Session) => Promise<void>): Promise<unknown>
  dropStream?(): Promise<void>
}

export interface Held extends Session {
  /** Starts something and returns while it is under way. */
  start(what: Unfinished): Promise<unknown>
  release(): unknown
  destroy(): unknown
}

/** An application: plain, or routed. */
export interface Application extends Session {
  router: RouterHandle | undefined
  hold?(): Promise<Held>
  /** Ends every connection to the primary. */
  renew(): Promise<unknown>
  /** Resets the state of a pool of one, and keeps its connection. */
  reset(): Promise<unknown>
  isAtRest?: (() => boolean) | undefined
  close(): Promise<unknown>
}

export interface Subject {
  /**
   * Those named `wrap…` are methods that set the current tenant, and the others always set the same one. Those named
   * `…query` may not reach the connection that a read then takes, so they get a pool of one with one caller.
   */
  hooks(dialect: Dialect): string[]
  /** Whether the manual lets this hook keep reads on the primary, with a warning. */
  mayKeepOnPrimary(hook: string): boolean
  /** Whether the manual has its read-only transactions refuse a setting that would outlive them. */
  refusesLastingSettings: boolean
  reads: string[]
  /** What can be under way when a held connection is destroyed. Absent if the subject lends none. */
  unfinished?(dialect: Dialect): Unfinished[]
  /** With no `routing`, the plain application on the primary. */
  open(cluster: Cluster, program: Program, routing?: RouterOptions<any, any>): Promise<Application>
}

export const tenantContext = new AsyncLocalStorage<Tenant>()

export const SUBJECTS = {
  prisma: async () => (await import('./subjects/prisma')).prisma,
  typeorm: async () => (await import('./subjects/typeorm')).typeorm,
  pool: async () => (await import('./subjects/pool')).pool,
} satisfies Record<string, () => Promise<Subject>>
