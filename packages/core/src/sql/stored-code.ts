import {
  callsIn,
  mayChangeSession,
  mayHoldResource,
  readsComputedName,
  settingsNamedIn,
  temporaryTablesIn,
} from './routine-text.ts'
import type { Dialect } from './statement.ts'

/** A function, procedure, trigger, view or policy. */
export interface Routine {
  /** In lower case. Empty if it cannot be called by name. */
  readonly name: string
  /** `undefined` if it is compiled, or hidden from this account. */
  readonly body: string | undefined
  readonly isVolatile: boolean
  /** It runs with no call in the statement's text, as a trigger or a column's default does. */
  readonly isImplicit: boolean
}

/** What the code that is stored in one database can do to a session. */
export class StoredCode {
  /** The application's own settings that any of it makes or reads. */
  readonly settings = new Set<string>()
  readonly temporaryTables: string[] = []
  readonly readsComputedName: boolean
  readonly hasHiddenBody: boolean
  readonly mayHoldResource: boolean
  readonly #names: ReadonlySet<string>
  readonly #changers = new Set<string>()
  readonly #changesImplicitly: boolean

  constructor(routines: readonly Routine[], dialect: Dialect) {
    const bodies = routines.flatMap(({ body }) => body ?? [])
    for (const body of bodies) {
      for (const name of settingsNamedIn(body, dialect)) this.settings.add(name)
      if (dialect === 'mysql') this.temporaryTables.push(...temporaryTablesIn(body))
    }
    this.#names = new Set(routines.map(({ name }) => name))
    this.readsComputedName = bodies.some(readsComputedName)
    this.hasHiddenBody = bodies.length < routines.length
    this.mayHoldResource = bodies.some(mayHoldResource) || (dialect === 'mysql' && this.hasHiddenBody)

    const callers = new Map<string, Routine[]>()
    for (const routine of routines) {
      for (const name of callsIn(routine.body ?? '')) callers.set(name, [...(callers.get(name) ?? []), routine])
    }
    const changing = new Set(
      routines.filter(({ body, isVolatile }) =>
        body === undefined ? dialect === 'mysql' : mayChangeSession(body, dialect, isVolatile),
      ),
    )
    // A set also visits what is added to it meanwhile.
    for (const { name } of changing) for (const caller of callers.get(name) ?? []) changing.add(caller)
    this.#changesImplicitly = [...changing].some(({ isImplicit }) => isImplicit)
    // Compiled functions such as uuid_generate_v4() are in many a default, so they count only where a statement calls them.
    const compiled = routines.filter(({ body, isVolatile }) => body === undefined && isVolatile)
    for (const { name } of [...changing, ...compiled]) this.#changers.add(name)
  }

  has(name: string): boolean {
    return this.#names.has(name)
  }

  changesSession(name: string): boolean {
    return this.#changers.has(name.toLowerCase())
  }

  /** Whether statements that may write, and have these words before a parenthesis, can have changed their session. */
  mayHaveChangedSession(calls: Iterable<string>): boolean {
    return this.#changesImplicitly || [...calls].some((name) => this.#changers.has(name))
  }
}
