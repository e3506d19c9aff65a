import type { SessionReport } from '../servers/session-reader.ts'
import { ANY_NAME, readsComputedName, settingsNamedIn } from '../sql/routine-text.ts'
import type { SessionEffect } from '../sql/session-effect.ts'
import { DISCARD_ALL } from '../sql/setting-commands.ts'
import type { Statement } from '../sql/statement.ts'
import type { StoredCode } from '../sql/stored-code.ts'
import { type Instant, NEVER } from '../time.ts'
import { KnownSettings, type Setting } from './known-settings.ts'

/** Beyond this many names of settings, functions or tables, they are no longer told apart. */
const MOST_NAMES = 256
const ASK_AGAIN_AFTER_MS = 1000
const OUTLIVE_RESET = ['role', 'use']

/** The statements that may have changed a connection's settings since those were last known. */
export interface Doubt {
  readonly calls: Set<string>
  readonly routines: Set<string>
  /** Reading the database's stored code cannot rule out a change, so the connection itself has to be asked. */
  mustAsk: boolean
  /** Counts statements, to show whether any has run since a question was sent. */
  statements: number
  askAgainAt: Instant
  asking: Promise<void> | undefined
}

/** Gives one database's stored code, which shows whether a statement can have changed a session's settings. */
export interface Inspector {
  readonly name: string
  now(): Instant
  /** The stored code as it was last read, however long ago. */
  readonly lastCode: StoredCode | undefined
  /** Answers without a promise if the code was read recently, and that read looked for these routines. */
  storedCode(routines: Iterable<string>): StoredCode | Promise<StoredCode | undefined>
}

/** Where a statement ran: one connection of a routing pool's client, or an ORM's whole pool. */
export interface Holder {
  readonly database: string
  /** The version of `KnownSettings` that the connection has been brought up to. */
  version?: number
  /** Asks the server for the session's settings. Gives `undefined` if a replica's connection cannot get them. */
  ask(names: readonly string[], code: StoredCode): Promise<SessionReport | undefined>
}

/** A statement that has run. */
export interface Ran<Step> {
  readonly statement: Statement
  readonly effect: SessionEffect
  readonly holder: Holder
  /** Repeats the statement on another connection. Without a step, the server is asked what the statement set. */
  readonly step?: Step | undefined
  readonly failed?: boolean
  readonly isSetUp?: boolean
  /** On PostgreSQL, which undoes a setting with its transaction: whether one is open afterwards. */
  readonly inTransaction?: boolean
}

/**
 * What the application's statements have left on a connection. It is either known, as settings that can be repeated on
 * another, or unknown. A replica reads for it only while it is known.
 */
export class ConnectionState<Step> {
  readonly settings = new KnownSettings<Step | string>()
  readonly #doubts = new Map<Holder, Doubt>()
  /** Settings with a computed value, each until it is made again or reset. */
  readonly #computed = new Set<string>()
  /** The name of every setting that the application's statements may have made. */
  readonly #names = new Set<string>()
  readonly #temporaryTables = new Set<string>()
  /** The settings that were asked for, if code may have made others under computed names. */
  #onlyAskedFor: ReadonlySet<string> | undefined

  note({ statement, effect, holder, step, failed = false, inTransaction = false, isSetUp = false }: Ran<Step>): void {
    const names = effect.settings
    for (const name of [...names, ...effect.computed, ...effect.mentions]) addBounded(this.#names, name)
    if (effect.makesTemporaryTable) {
      for (const table of statement.tables.length > 0 ? statement.tables : [ANY_NAME])
        addBounded(this.#temporaryTables, table)
    }
    // If a text with several SETs fails, MySQL keeps those that ran before the faulty one.
    let mustAsk = effect.isOpaque || (failed && names.length > 1)
    if (step === undefined) {
      mustAsk ||= names.length > 0 || effect.computed.length > 0
    } else if (!failed) {
      const setting = { names, steps: [step], isSetUp, isSerializable: effect.asksSerializable }
      if (inTransaction) this.settings.addAtCommit(setting)
      else this.#add(setting)
    }
    const kept = this.settings.follow(effect, failed, inTransaction)
    for (const setting of kept ?? []) this.#add(setting)
    mustAsk ||= kept === undefined
    const runsCode = statement.effect === 'write' && step === undefined
    if (mustAsk || runsCode || effect.routines.length > 0) this.#addDoubt(holder, effect, mustAsk)
  }

  /** For settings whose values only the connection that worked them out has. */
  noteComputed(names: readonly string[]): void {
    for (const name of names) addBounded(this.#computed, name)
  }

  /** MySQL's reset can leave the role and the database as they are. Their statements stay, and `step` follows them. */
  noteReset(step: Step): void {
    const mayKeepSome = OUTLIVE_RESET.some((name) => this.#names.has(name))
    const stays = (name: string): boolean => name === DISCARD_ALL || OUTLIVE_RESET.includes(name)
    this.settings.keepOnly(({ names, database }) => names.some(stays) || (mayKeepSome && database !== undefined))
    if (!mayKeepSome) return void this.forget()
    for (const each of [this.#computed, this.#temporaryTables]) each.clear()
    this.#add({ names: ['reset'], steps: [step] })
  }

  /** Called when the session starts afresh, as after DISCARD ALL. The caller sees to `settings`. */
  forget(): void {
    for (const each of [this.#doubts, this.#computed, this.#names, this.#temporaryTables]) each.clear()
    this.#onlyAskedFor = undefined
  }

  /** Whether the state is unknown, and asking the server now would not help. */
  isUnknown(database: Inspector): boolean {
    if (this.#computed.size > 0 || this.settings.areTooMany) return true
    if (this.#doubts.size === 0) return false
    return this.#doubtsIn(database).some(([, doubt]) => doubt.askAgainAt > database.now())
  }

  /** Whether this read could find something on the primary's connection that no setting gives a replica's. */
  needsPrimary({ tables }: Statement, sql = ''): boolean {
    const [temporary, asked] = [this.#temporaryTables, this.#onlyAskedFor]
    if (temporary.size > 0 && (temporary.has(ANY_NAME) || tables.some((table) => temporary.has(table)))) return true
    if (asked === undefined) return this.settings.areSerializable
    const isUnasked = readsComputedName(sql) || settingsNamedIn(sql, 'postgres').some((name) => !asked.has(name))
    return isUnasked || this.settings.areSerializable
  }

  /** Whether closing this connection could lose a setting that has not been read from it yet. */
  isOnlyOn(holder: Holder, { lastCode }: Inspector): boolean {
    const doubt = this.#doubts.get(holder)
    if (doubt === undefined) return false
    return doubt.mustAsk || (lastCode?.mayHaveChangedSession(doubt.calls) ?? doubt.routines.size > 0)
  }

  drop(holder: Holder): void {
    this.#doubts.delete(holder)
  }

  /** Asks the server about each doubt in this database. Gives `undefined` if there is no wait, and never rejects. */
  settle(database: Inspector): Promise<unknown> | undefined {
    if (this.#doubts.size === 0) return undefined
    const questions = this.#doubtsIn(database).flatMap(([holder, doubt]) => {
      if (doubt.asking !== undefined) return doubt.asking
      const code = database.storedCode(doubt.routines)
      if (!(code instanceof Promise) && isHarmless(doubt, code)) return this.drop(holder) ?? []
      doubt.asking = this.#resolveDoubt(database, holder, doubt, code).finally(() => (doubt.asking = undefined))
      return doubt.asking
    })
    return questions.length === 0 ? undefined : Promise.all(questions)
  }

  async #resolveDoubt(
    database: Inspector,
    holder: Holder,
    doubt: Doubt,
    pendingCode: ReturnType<Inspector['storedCode']>,
  ): Promise<void> {
    const code = await pendingCode
    const { statements } = doubt
    const isKnown = code !== undefined && (isHarmless(doubt, code) || (await this.#readSession(holder, code)))
    if (!isKnown) doubt.askAgainAt = database.now() + ASK_AGAIN_AFTER_MS
    else if (doubt.statements === statements && this.#doubts.get(holder) === doubt) this.drop(holder)
  }

  async #readSession(holder: Holder, code: StoredCode): Promise<boolean> {
    const report = await holder.ask([...this.#names], code).catch(() => undefined)
    if (report === undefined) return false
    for (const name of report.values.keys()) addBounded(this.#names, name)
    for (const table of report.temporaryTables) addBounded(this.#temporaryTables, table)
    if (this.#names.has(ANY_NAME) || code.settings.has(ANY_NAME))
      this.#onlyAskedFor = new Set([...this.#names, ...code.settings])
    this.settings.addReport(holder.database, report.statements, report.isSerializable)
    holder.version = this.settings.version
    return true
  }

  #doubtsIn({ name }: Inspector): [Holder, Doubt][] {
    return [...this.#doubts].filter(([holder]) => holder.database === name)
  }

  #add(setting: Setting<Step | string>): void {
    const replaces = this.settings.add(setting)
    if (replaces(undefined)) this.forget()
    for (const name of this.#computed) if (replaces(name)) this.#computed.delete(name)
    for (const doubt of this.#doubts.values()) doubt.askAgainAt = NEVER
  }

  #addDoubt(holder: Holder, { calls, routines, settings }: SessionEffect, mustAsk: boolean): void {
    const fresh = { calls: new Set<string>(), routines: new Set<string>(), mustAsk, statements: 0, askAgainAt: NEVER }
    const doubt = this.#doubts.get(holder) ?? { ...fresh, asking: undefined }
    this.#doubts.set(holder, doubt)
    for (const name of calls) addBounded(doubt.calls, name)
    for (const name of routines) addBounded(doubt.routines, name)
    doubt.mustAsk ||= mustAsk || doubt.calls.has(ANY_NAME)
    doubt.statements++
    if (settings.length > 0) doubt.askAgainAt = NEVER
  }
}

function isHarmless({ mustAsk, calls }: Doubt, code: StoredCode): boolean {
  return !mustAsk && !code.mayHaveChangedSession(calls)
}

function addBounded(names: Set<string>, name: string): void {
  names.add(names.size < MOST_NAMES || names.has(name) ? name : ANY_NAME)
}
