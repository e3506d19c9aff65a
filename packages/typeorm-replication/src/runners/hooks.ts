// A hook is code of the application's that runs around a runner's statements, and may set a tenant on its connection.
import { ReadsplitError } from 'readsplit'
import type { DataSource } from 'typeorm'
import type { Context } from '../context.ts'
import { isOriginal, type NativeRunnerClass } from '../internals.ts'

/** The methods of a runner that an application wraps to prepare its connection, or to clean it afterwards. */
export const HOOKABLE = ['connect', 'query', 'stream', 'release'] as const

type Hookable = Record<(typeof HOOKABLE)[number], unknown>

export function methodsOf({ connect, query, stream, release }: Hookable): Hookable {
  return { connect, query, stream, release }
}

export function hasMethods(runner: Hookable, { connect, query, stream, release }: Hookable): boolean {
  return runner.query === query && runner.connect === connect && runner.release === release && runner.stream === stream
}

/** Makes a check of whether the application has patched a runner class, or overridden its methods in a subclass. */
export function patchDetector({ prototype }: NativeRunnerClass): () => boolean {
  let lastSeen: Hookable | undefined
  let isPatched = false
  return () => {
    if (lastSeen !== undefined && hasMethods(prototype, lastSeen)) return isPatched
    lastSeen = methodsOf(prototype)
    isPatched = HOOKABLE.some((name) => !isOriginal(prototype, prototype[name]))
    return isPatched
  }
}

/** Whether each `beforeQuery` function uses the runner that it is given. */
const usesRunner = new WeakMap<object, boolean>()

/**
 * Whether a `beforeQuery` subscriber may prepare connections. Until one has been seen to, this is a guess from its text.
 * A wrong "no" sends the reads that are under way to the primary, and a wrong "yes" shows it a retried read twice.
 */
export function hasPreparingSubscriber({ subscribers }: DataSource): boolean {
  for (const { beforeQuery } of subscribers) {
    if (typeof beforeQuery !== 'function') continue
    if (!usesRunner.has(beforeQuery)) usesRunner.set(beforeQuery, /queryRunner|manager/.test(String(beforeQuery)))
    if (usesRunner.get(beforeQuery)) return true
  }
  return false
}

export function notePreparingSubscriber({ subscribers }: DataSource): void {
  for (const { beforeQuery } of subscribers) if (typeof beforeQuery === 'function') usesRunner.set(beforeQuery, true)
}

const KEPT_ON_PRIMARY = {
  copiedDriver:
    'A library has copied the data source and its driver, so reads through the copy use the primary. To use ' +
    "replicas, prepare connections in a wrapper of each runner's connect() on the data source itself.",
  usedEarly:
    'A query runner is used while createQueryRunner is still making it, before its read is known, so that read uses ' +
    "the primary. Prepare the connection in a wrapper of the runner's connect(), which also runs for replicas.",
  notForwarded:
    'Query runners are wrapped, and a read came from a replaced DataSource.query or from new SelectQueryBuilder(). ' +
    'Such reads use the primary. Make them with a repository or createQueryBuilder() to use replicas.',
  hookNeedsPrimary:
    "A query runner's wrapper or a query subscriber needs the primary during a read, so such reads run again there. " +
    'Keep to SET and set_config on that runner, and write through the data source.',
}

export function warnKeptOnPrimary({ router }: Context, cause: keyof typeof KEPT_ON_PRIMARY): void {
  router.warn('READSPLIT_CONNECTION_SETUP', `runner ${cause}`, KEPT_ON_PRIMARY[cause])
}

export function streamNotPrepared(): ReadsplitError {
  return new ReadsplitError(
    'READSPLIT_READ_ONLY',
    "A query runner's wrapper wrote while it prepared a stream, and the replica refused. Open the stream inside withPrimary.",
  )
}
