import type { Routine, StoredCode } from '../sql/stored-code.ts'
import type { Query } from './server.ts'

/** What a server said of one of its sessions. */
export interface SessionReport {
  /** For comparing two sessions. A setting that has no value is empty. */
  readonly values: ReadonlyMap<string, string>
  /** The statements that give another connection the same values. Text is in hexadecimal, and cannot break out. */
  readonly statements: readonly string[]
  readonly temporaryTables: readonly string[]
  readonly isSerializable: boolean
}

/** How one kind of server is asked about its stored code, and about a session. */
export interface SessionReader {
  /** A short text that changes whenever `readCode` would give another answer. */
  codeVersion(query: Query): Promise<string>
  readCode(query: Query): Promise<Routine[]>
  /**
   * The settings that differ from the defaults, those in `code`, and `names` whatever their values. `undefined` if the
   * session has something that cannot be asked for or repeated.
   */
  read(query: Query, names: readonly string[], code: StoredCode): Promise<SessionReport | undefined>
}

export function hexOf(text: string): string {
  return Buffer.from(text).toString('hex')
}

export function textOfHex(hex: string): string {
  return Buffer.from(hex, 'hex').toString()
}
