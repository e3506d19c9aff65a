import type { Query, Reading } from './server.ts'

export type Positions = Pick<
  Reading,
  'position' | 'ceiling' | 'applied' | 'caution' | 'hasSharedDomain' | 'hasUnloggedWrites'
>

/** Where a server of the MySQL family keeps its position. */
export interface GtidSource {
  /** SQL for the columns that `read` needs, and for whether they are being kept up. */
  readonly columns: string
  readonly enabled: string
  readonly unavailable: string
  read(column: (name: string) => string, query: Query): Promise<Positions | undefined> | Positions | undefined
}
