// A hook that prepares a connection may write, and may ignore its own errors. A replica refuses the write, and would then
// read without the tenant. A hook can use the driver's connection directly, so only the connection sees every such error.
import { errorMonitor } from 'node:events'
import { isRecord } from '../options/checks.ts'
import { SERVERS } from '../servers/servers.ts'

interface Watcher {
  onError(error: unknown): void
  /** The statement's sender never hears of the error, and so cannot leave it unhandled. */
  readonly hides?: boolean
}

const watchers = new WeakMap<object, Watcher | undefined>()

/** Tells `watcher` of the failure of each statement that is sent from now on. Returns the watcher that it replaces. */
export function watchStatements(connection: object, watcher: Watcher | undefined): Watcher | undefined {
  const replaced = watchers.get(connection)
  // The wrappers stay, since the application may wrap them in turn.
  if (!watchers.has(connection)) for (const name of ['query', 'execute']) if (name in connection) wrap(connection, name)
  watchers.set(connection, watcher)
  return replaced
}

function wrap(connection: object, name: string): void {
  const send = Reflect.get(connection, name)
  Reflect.set(connection, name, (...args: unknown[]): unknown => {
    const [watcher, last] = [watchers.get(connection), args.at(-1)]
    if (watcher === undefined) return send.apply(connection, args)
    const passTo =
      (next: (...given: unknown[]) => unknown) =>
      (error: unknown, ...rest: unknown[]): void => {
        if (error) watcher.onError(error)
        if (!error || !watcher.hides) next(error, ...rest)
      }
    if (typeof last === 'function') return send.apply(connection, args.with(-1, passTo(last as () => void)))
    const result = send.apply(connection, args)
    if (result instanceof Promise) return new Promise((resolve, reject) => result.then(resolve, passTo(reject)))
    result?.on?.(watcher.hides ? 'error' : errorMonitor, watcher.onError)
    return result
  })
}

/** Whether PostgreSQL or MySQL refused a statement because the server, or the session, is read-only. */
export function isRefusedWrite(error: unknown): boolean {
  return isRecord(error) && Object.values(SERVERS).some(({ failureOf }) => failureOf(error) === 'read-only')
}
