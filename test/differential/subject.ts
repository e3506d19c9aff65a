import { AsyncLocalStorage } from 'node:async_hooks'
import type { RouterHandle, RouterOptions } from 'readsplit'
import type { Cluster } from '../cluster'
import type { Change, CheckOut, Form, Mishap, Read, SetUp, Show, Write } from './program'

/** One value for each statement of a read, since a replica may advance between two of them. */
export type Parts = unknown[]

/** How steps are run on a client, or in a transaction of it. */
export interface Session {
  read(step: Read, tenant: number): Promise<Parts>
  /** `value` is new each time. */
  write(step: Write, tenant: number, value: string): Promise<unknown>
  transaction(form: Exclude<Form, 'raw'>, work: (inner: Session) => Promise<void>): Promise<void>
  execute(sql: string): Promise<unknown>
  /** The settings and temporary tables of a pool's connection. */
  state?: { change(how: Change, tenant: number, value: string): Promise<unknown>; show(how: Show): Promise<unknown> }
}

/** A session outside any transaction: the application, or a client that is checked out of its pool. */
export interface Client extends Session {
  /** A write and a read, sent as one transaction. */
  batch(tenant: number, value: string): Promise<unknown>
  /** Sets the tenant for one transaction and reads it back, as row security does. */
  localSetting(tenant: number): Promise<unknown>
  mishap(how: Mishap, tenant: number): Promise<unknown>
}

/** An application: plain, or routed. It knows nothing of what may be stale. */
export interface Subject extends Client {
  dialect: Cluster['dialect']
  router: RouterHandle | undefined
  /** Where the application is a pool. `renew` ends every connection, and its state with it. */
  clients?: { checkOut(step: CheckOut, work: (client: Client) => Promise<void>): Promise<void>; renew(): Promise<void> }
  /** The read `find` through a result cache, where there is one. */
  cache?: { find(tenant: number): Promise<Parts>; evict(tenant: number): Promise<void> } | undefined
  isAtRest?: (() => boolean) | undefined
  close(): Promise<void>
}

/** With no `routing`, the plain application on the primary. */
export type OpenSubject = (cluster: Cluster, setUp: SetUp, routing?: RouterOptions<any, any>) => Promise<Subject>

/** The application's own context, which its connection hooks read. */
export const currentTenant = new AsyncLocalStorage<number>()

export const SUBJECTS = {
  prisma: async () => (await import('./subjects/prisma')).openPrisma,
  typeorm: async () => (await import('./subjects/typeorm')).openTypeorm,
  pool: async () => (await import('./subjects/pool')).openPool,
} satisfies Record<string, () => Promise<OpenSubject>>
