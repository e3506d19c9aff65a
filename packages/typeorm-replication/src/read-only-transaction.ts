import { checkFunction } from '@readsplit/core/checks'
import type { DataSource, EntityManager } from 'typeorm'
import { runnersOf } from './runners/factory.ts'

export type IsolationLevel = 'READ UNCOMMITTED' | 'READ COMMITTED' | 'REPEATABLE READ' | 'SERIALIZABLE'

type Work<T> = (manager: EntityManager) => Promise<T>

export interface ReadOnlyTransactions {
  /** A READ ONLY transaction on one replica, or on the primary where no replica is fresh enough. */
  readOnlyTransaction<T>(work: Work<T>, options?: { isolationLevel?: IsolationLevel }): Promise<T>
  readOnlyTransaction<T>(isolationLevel: IsolationLevel, work: Work<T>): Promise<T>
}

export async function readOnlyTransaction<T>(
  this: DataSource,
  first: Work<T> | IsolationLevel,
  second?: Work<T> | { isolationLevel?: IsolationLevel },
): Promise<T> {
  const work = (typeof first === 'string' ? second : first) as Work<T>
  const level =
    typeof first === 'string' ? first : (second as { isolationLevel?: IsolationLevel } | undefined)?.isolationLevel
  checkFunction("readOnlyTransaction's work", work)
  const runners = runnersOf(this)
  const runner = runners.create('slave', { kind: 'read-only' })
  runners.context.readOnlyRunners.add(runner)
  try {
    return await (level === undefined ? runner.manager.transaction(work) : runner.manager.transaction(level, work))
  } finally {
    runners.context.readOnlyRunners.delete(runner)
    await runner.release()
  }
}
