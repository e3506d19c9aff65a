import { settlesWithin } from '../monitor/deadlines.ts'
import type { Monitor } from '../monitor/monitor.ts'
import type { Watch } from '../monitor/watch.ts'
import type { Query } from '../servers/server.ts'
import { SESSION_READERS } from '../servers/servers.ts'
import type { FunctionName, Statement } from '../sql/statement.ts'
import { StoredCode } from '../sql/stored-code.ts'
import { type Instant, NEVER } from '../time.ts'
import type { PolicyContext } from './context.ts'

/** A function can be replaced by one that writes. A standby then rejects it, and this bounds how long that goes on. */
const ANSWER_LASTS_MS = 30_000
/** A name hardly ever changes from a table's to a sequence's. */
const KIND_LASTS_MS = 600_000
/** How long a change to the stored code can go unnoticed, if another process has made it. */
const CODE_LASTS_MS = 2000
const CAPACITY = 1000
const MOST_PER_STATEMENT = 32

/** `undefined` if no server could say. */
type Answer = boolean | undefined

interface Entry {
  readonly until: Instant
  answer: Answer | Promise<Answer>
}

/** Asks the server about the names that a statement's text cannot explain, and the code behind them. */
export class Catalog {
  readonly #context: PolicyContext
  readonly #monitor: Monitor
  readonly #entries = new Map<string, Entry>()
  #code: { readonly version: string; readonly code: StoredCode } | undefined
  /** The last look at the stored code, and the routines that it was meant to find, whether they exist or not. */
  #look: {
    readonly until: Instant
    readonly sought: ReadonlySet<string>
    answer?: Promise<StoredCode | undefined> | undefined
  } = { until: NEVER, sought: new Set() }

  constructor(context: PolicyContext, monitor: Monitor) {
    this.#context = context
    this.#monitor = monitor
  }

  /**
   * The statement with no unknown functions left: as it was if all only read, and otherwise as a write. If its sender
   * `keepsConnection`, a function that leaves a setting there does more than read.
   */
  resolve(statement: Statement, keepsConnection = false): Statement | Promise<Statement> {
    const verdict = (answers: readonly unknown[]): Statement => {
      if (answers.every((reads) => reads === true)) return { ...statement, functions: [] }
      const reason = answers.includes(false) ? 'unknown-function' : 'ambiguous'
      return { ...statement, functions: [], effect: 'write', reason }
    }
    if (statement.functions.length > MOST_PER_STATEMENT) return verdict([undefined])
    const answers = statement.functions.map((name) => this.#onlyReads(name, keepsConnection))
    return answers.some((answer) => answer instanceof Promise) ? Promise.all(answers).then(verdict) : verdict(answers)
  }

  /** The read as it was, or forced to the primary if it names a sequence. */
  resolveTables(statement: Statement): Statement | Promise<Statement> {
    const { server, tables } = this.#context
    const { isSequence } = server
    if (isSequence === undefined || statement.effect !== 'read') return statement
    const unknown = (table: string): boolean => tables.modelOf(table) === undefined
    if (!statement.tables.some(unknown)) return statement
    const answers = statement.tables
      .filter(unknown)
      .slice(0, MOST_PER_STATEMENT)
      .map((table) => this.#lookUp(`table ${table}`, KIND_LASTS_MS, (query) => isSequence(query, table)))
    const verdict = (all: unknown[]): Statement =>
      all.includes(true) ? { ...statement, forcePrimary: true } : statement
    return answers.some((answer) => answer instanceof Promise) ? Promise.all(answers).then(verdict) : verdict(answers)
  }

  get lastCode(): StoredCode | undefined {
    return this.#code?.code
  }

  /** What the database's functions, triggers, views and policies can do to a session. `undefined` if no server could say. */
  storedCode(routines: Iterable<string>): StoredCode | Promise<StoredCode | undefined> {
    const [last, code, at] = [this.#look, this.lastCode, this.#context.clock.now()]
    const isRecent = at < last.until
    if (isRecent && [...routines].every((name) => code?.has(name) || last.sought.has(name)))
      return last.answer ?? (code as StoredCode)
    const look: typeof last = {
      until: at + CODE_LASTS_MS,
      sought: new Set([...(isRecent ? last.sought : []), ...routines]),
    }
    this.#look = look
    look.answer = this.#ask((query) => this.#readCode(query)).then((answer) => {
      if (answer === undefined) this.expireCode()
      else look.answer = undefined
      return answer
    })
    return look.answer
  }

  expireCode(): void {
    this.#look = { until: NEVER, sought: new Set() }
  }

  async #readCode(query: Query): Promise<StoredCode> {
    const { dialect } = this.#context
    const version = await SESSION_READERS[dialect].codeVersion(query)
    if (this.#code?.version === version) return this.#code.code
    const code = new StoredCode(await SESSION_READERS[dialect].readCode(query), dialect)
    this.#code = { version, code }
    return code
  }

  #onlyReads(name: FunctionName, keepsConnection: boolean): Answer | Promise<Answer> {
    const { onlyReads } = this.#context.server
    if (onlyReads === undefined) return false
    const question = async (query: Query): Promise<boolean> =>
      (await onlyReads(query, name)) && !(keepsConnection && (await this.#readCode(query)).changesSession(name.name))
    return this.#lookUp(JSON.stringify([name.schema, name.name, keepsConnection]), ANSWER_LASTS_MS, question)
  }

  #lookUp(key: string, lastsMs: number, question: (query: Query) => Promise<boolean>): Answer | Promise<Answer> {
    const known = this.#entries.get(key)
    if (known !== undefined && known.until > this.#context.clock.now()) return known.answer
    if (this.#entries.size >= CAPACITY) this.#entries.clear()

    const entry: Entry = { until: this.#context.clock.now() + lastsMs, answer: undefined }
    entry.answer = this.#ask(question).then((answer) => {
      entry.answer = answer
      // In doubt this once; the next statement asks again.
      if (answer === undefined) this.#entries.delete(key)
      return answer
    })
    this.#entries.set(key, entry)
    return entry.answer
  }

  async #ask<T>(question: (query: Query) => Promise<T>): Promise<T | undefined> {
    for (const nodes of this.#groupsToAsk()) {
      const first = Promise.any(nodes.map(({ probe }) => probe.ask(question))).catch(() => undefined)
      const answer = (await settlesWithin(this.#context.clock, first, this.#context.settings.probeTimeoutMs))
        ? await first
        : undefined
      if (answer !== undefined) return answer
    }
    return undefined
  }

  /** The primary knows a new name first. Where it cannot be asked, any replica will do. */
  #groupsToAsk(): (readonly Watch[])[] {
    const { primary, replicas: all } = this.#monitor.watches
    const stateOf = ({ node }: Watch): string => this.#monitor.factsOf(node).state
    const replicas = all.filter((watch) => stateOf(watch) !== 'misconfigured' && stateOf(watch) !== 'promoted')
    const avoidPrimary = stateOf(primary) === 'down' || this.#context.settings.readOnly !== undefined
    return avoidPrimary ? [replicas, [primary]] : [[primary], replicas]
  }
}
