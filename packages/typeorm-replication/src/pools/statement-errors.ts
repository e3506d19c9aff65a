// A hook that prepares a connection may write, and may ignore its own errors. A replica refuses the write, and would then
// read without the tenant. A hook can use the driver's connection directly, so only the connection sees every such error.
import { errorMonitor } from 'node:events'
import { isRecord } from '@readsplit/core/checks'

type Listener = (error: unknown) => void

const listeners = new WeakMap<object, Listener>()

/** Tells `listener` of each statement that fails on the connection, until another listener takes its place. */
export function onStatementError(connection: object, listener: Listener): void {
  const isWrapped = listeners.has(connection)
  listeners.set(connection, listener)
  if (isWrapped) return
  const report = (error: unknown): unknown => {
    if (error) listeners.get(connection)?.(error)
    return error
  }
  for (const name of ['query', 'execute'].filter((each) => each in connection)) {
    const send = Reflect.get(connection, name)
    Reflect.set(connection, name, (...args: unknown[]): unknown => {
      const done = args.at(-1)
      if (typeof done === 'function')
        return send.call(connection, ...args.slice(0, -1), (error: unknown, ...rest: unknown[]) =>
          done(report(error), ...rest),
        )
      const result = send.apply(connection, args)
      if (result instanceof Promise) return result.catch((error) => Promise.reject(report(error)))
      result?.on?.(errorMonitor, report)
      return result
    })
  }
}

/** Whether PostgreSQL or MySQL refused a statement because the server, or the session, is read-only. */
export function isRefusedWrite(error: unknown): boolean {
  return isRecord(error) && ['25006', 1290, 1792, 1836].includes((error.errno ?? error.code) as string | number)
}
