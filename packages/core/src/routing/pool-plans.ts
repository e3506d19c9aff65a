import type { PoolPlan } from '../connections/endpoint.ts'
import { redact } from '../observe/redact.ts'
import type { Role } from '../options/options.ts'
import type { Context } from './context.ts'

/** A pool may outlive its router, so its plan keeps nothing of that but the reporter. */
export function planFor(
  { settings, reporter }: Pick<Context, 'settings' | 'reporter'>,
  database: string,
  name: string,
  role: Role,
): PoolPlan {
  const { prepareConnection, credentials } = settings
  return {
    database,
    name,
    role,
    prepareConnection,
    credentials,
    readOnlySessions: role === 'replica' && settings.readOnlySessions,
    callbackFailed(option, error) {
      const why = redact(error instanceof Error ? error.message : 'it threw something that is not an Error')
      const message = `${option} failed for ${name}, so that connection was not used: ${why}`
      reporter.warn('READSPLIT_CALLBACK_FAILED', `${option} ${database} ${name}`, message)
    },
  }
}
