import mysql from 'mysql2'
import pg from 'pg'
import type { Dialect } from '../../schema'
import type { Hook } from '../program'
import { sendOn, sqlOf, type Wrapper, wrap } from '../wrap'

export const PG_OPTIONS = ['startup-setting', 'startup-role', 'onConnect', 'verify', 'Client']
export const POOL_HOOKS = ['connect-listener', 'acquire-listener', 'wrap-pool-connect']

/** The options of pg's pool that set a tenant. */
export function pgOptionsFor(hook: Hook | null): object {
  const send = (client: unknown) => sendOn(client, sqlOf('postgres', hook!))
  class Client extends pg.Client {
    override connect(callback?: any): any {
      const connected = super.connect().then(() => send(this))
      return callback ? void connected.then(() => callback(), callback) : connected
    }
  }
  const options: Record<string, object> = {
    'startup-setting': { options: '-c app.tenant=ann' },
    'startup-role': { options: '-c role=ann' },
    onConnect: { onConnect: send },
    verify: { verify: (client: unknown, done: () => void) => send(client).then(() => done()) },
    Client: { Client },
  }
  return options[hook?.name ?? ''] ?? {}
}

/** Adds a listener to a pool of pg or mysql2, or wraps a method of it. */
export function hookPool(dialect: Dialect, pool: any, hook: Hook | null) {
  if (!hook) return
  const postgres = dialect === 'postgres'
  const prototype = (postgres ? pg.Pool : (mysql as any).Pool).prototype
  const listener = (connection: unknown) => void sendOn(connection, sqlOf(dialect, hook))

  const connect: Wrapper = (original) =>
    function (callback) {
      const sql = sqlOf(dialect, hook)
      const lent = new Promise<any>((resolve, reject) => {
        original.call(this, (error: unknown, connection: unknown) =>
          error ? reject(error) : sendOn(connection, sql).then(() => resolve(connection)),
        )
      })
      if (!callback) return lent
      lent.then((connection) => callback(null, connection, connection.release), callback)
    }

  // The statement goes first, and a pool of one keeps the two in order.
  const query: Wrapper = (original) =>
    function (...args) {
      original.call(this, sqlOf(dialect, hook), () => {})
      return original.apply(this, args)
    }

  if (hook.name === 'connect-listener') pool.on(postgres ? 'connect' : 'connection', listener)
  if (hook.name === 'acquire-listener') pool.on('acquire', listener)
  if (hook.name === 'wrap-pool-connect')
    wrap(hook.place, pool, prototype, postgres ? 'connect' : 'getConnection', connect)
  if (hook.name === 'wrap-pool-query') wrap(hook.place, pool, prototype, 'query', query)
}
