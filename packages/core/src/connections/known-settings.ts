import type { SessionEffect } from '../sql/session-effect.ts'
import { DEFAULT_ISOLATION, DISCARD_ALL, RESET_ALL } from '../sql/setting-commands.ts'

/** Each new connection is sent every setting in turn. With more than this many, reads stay on the primary. */
const MOST_SETTINGS = 64
const SURVIVES_RESET_ALL = /^(role|session_authorization|load .*|discard all|\*)$/
const NONE: readonly never[] = []

export interface Setting<Step> {
  /** A later setting that has all of these names takes its place. */
  readonly names: readonly string[]
  /** The statements that make this setting on another connection. */
  readonly steps: readonly Step[]
  /** A hook may run SET twice, reading the first value in the second, so neither takes the place of the other. */
  readonly isSetUp?: boolean
  readonly isSerializable?: boolean
  /** What a server has reported holds for its own database only, since another may have other defaults. */
  readonly database?: string
}

/** The settings that can be repeated, in the order in which other connections are to get them. */
export class KnownSettings<Step> {
  version = 0
  /** A standby of PostgreSQL's begins a serializable transaction, and then refuses each statement in it. */
  areSerializable = false
  #made: (Setting<Step> & { readonly version: number })[] = []
  /** The settings made in the open transaction, which count only if it commits. */
  #pending: Setting<Step>[] = []
  #isPendingUnsure = false

  get size(): number {
    return this.#made.length
  }

  get areTooMany(): boolean {
    return this.#made.length > MOST_SETTINGS
  }

  /** The statements that a connection to `database` still needs, if it has the settings up to `version`. */
  since(version: number, database: string): Step[] {
    const lacked = this.#made.filter((each) => each.version > version && (each.database ?? database) === database)
    return lacked.flatMap(({ steps }) => steps)
  }

  /** Returns a test of whether the new setting overrides a name. For `undefined`, it tests for the whole session. */
  add(setting: Setting<Step>): (name: string | undefined) => boolean {
    const { names } = setting
    const replaces = (name: string | undefined): boolean =>
      names.includes(DISCARD_ALL) ||
      (name !== undefined && (names.includes(name) || (names.includes(RESET_ALL) && !SURVIVES_RESET_ALL.test(name))))
    this.keepOnly((earlier) =>
      earlier.isSetUp || earlier.database !== undefined ? !replaces(undefined) : !earlier.names.every(replaces),
    )
    this.#made.push({ ...setting, version: ++this.version })
    if (replaces(DEFAULT_ISOLATION)) this.areSerializable = setting.isSerializable === true
    return replaces
  }

  addReport(database: string, steps: readonly Step[], isSerializable: boolean): void {
    const last = this.#made.at(-1)
    if (last?.database === database ? last.steps.join() === steps.join() : steps.length === 0) return
    this.keepOnly((earlier) => earlier.database !== database)
    this.#made.push({ names: [], steps, database, version: ++this.version })
    this.areSerializable = isSerializable
  }

  addAtCommit(setting: Setting<Step>): void {
    this.#isPendingUnsure ||= this.#pending.length >= MOST_SETTINGS
    if (!this.#isPendingUnsure) this.#pending.push(setting)
  }

  keepOnly(stays: (setting: Setting<Step>) => boolean): void {
    this.#made = this.#made.filter(stays)
  }

  /**
   * Follows a transaction, given each of its statements and whether it is open afterwards. Gives the settings that its
   * commit has kept, or `undefined` if only the server knows which those are.
   */
  follow({ transaction }: SessionEffect, failed: boolean, isOpen: boolean): readonly Setting<Step>[] | undefined {
    if (this.#pending.length === 0) return NONE
    // A commit rolls a failed transaction back, unless a savepoint has rescued it.
    this.#isPendingUnsure ||= failed || transaction === 'partial-end'
    if (isOpen && transaction !== 'commit' && transaction !== 'rollback') return NONE
    const kept = this.#isPendingUnsure || transaction === undefined ? undefined : this.#pending
    this.#pending = []
    this.#isPendingUnsure = false
    return transaction === 'rollback' ? kept && NONE : kept
  }
}
