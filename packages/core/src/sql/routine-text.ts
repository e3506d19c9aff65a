// What the text of a function, trigger, view or policy shows of its dealings with the session. Each answer errs towards
// yes, since a yes only has the server asked.
import { outline } from './outline.ts'
import type { Dialect } from './statement.ts'

/** Stands for names that cannot be listed, such as that of a setting which is worked out as the code runs. */
export const ANY_NAME = '*'

/** The words that may name a function or procedure. */
export function callsIn(text: string): string[] {
  const words = text.matchAll(
    /(?<![\w$\u0080-\uffff])([\w$\u0080-\uffff]+)["`]?\s*\(|\bcall\s+(?:\S+\.)?["`]?([^\s"`;(]+)/gi,
  )
  return [...new Set(Array.from(words, (match) => String(match[1] ?? match[2]).toLowerCase()))]
}

const USER_VARIABLE = /(?<![@\w'"`])@['"`]?([\w.$]+)/g
const CUSTOM_SETTING =
  /(?:(?:set_config|current_setting)\s*\(\s*e?'+|\b(?:re)?set\s+(?:session\s+)?)("?[\w$]+(?:"?\."?[\w$]+)+)/gi
const LITERAL = String.raw`\s*e?'+[\w.$]+'+\s*(::\s*\w+\s*)?[,)]`
const SETS_COMPUTED_NAME = new RegExp(
  String.raw`set_config\s*\((?!${LITERAL}|[^;]*?,\s*true\s*\)\s*;)|'\s*set\s+(session\s+)?[\w.]*(%|'\s*\|\|)`,
  'i',
)
const READS_COMPUTED_NAME = new RegExp(String.raw`current_setting\s*\((?!${LITERAL})`, 'i')

/** The application's own settings: on PostgreSQL those with a dot, and on MySQL user variables. */
export function settingsNamedIn(text: string, dialect: Dialect): string[] {
  if (dialect === 'mysql') return Array.from(text.matchAll(USER_VARIABLE), ([, name]) => `@${name}`.toLowerCase())
  const names = Array.from(text.matchAll(CUSTOM_SETTING), ([, name = '']) => name.replaceAll('"', '').toLowerCase())
  return SETS_COMPUTED_NAME.test(text) ? [...names, ANY_NAME] : names
}

export function readsComputedName(text: string): boolean {
  return READS_COMPUTED_NAME.test(text)
}

/** MySQL cannot list a session's temporary tables, so their names are taken from the code that makes them. */
export function temporaryTablesIn(text: string): string[] {
  const made = text.matchAll(/\btemporary\s+table\s+(?:if\s+not\s+exists\s+)?(?:\S+\.)?`?([\w$]+)/gi)
  return Array.from(made, ([, name = '']) => name.toLowerCase())
}

/** Whether it may take a lock or make something else that ends with the connection. */
export function mayHoldResource(text: string): boolean {
  return /advisory_lock|get_lock|\blisten\s|\btemp(orary)?\s+(table|view|sequence)\b|\bwith\s+hold\b/i.test(text)
}

const AT_START = '(^|\\b(begin|atomic|then|else|loop|do|repeat) )'
const COMMANDS: Record<Dialect, RegExp> = {
  postgres: new RegExp(`${AT_START}(set (?!local |constraints |transaction )|reset |discard )|update \\S*pg_settings`),
  mysql: new RegExp(`${AT_START}set (?!new\\.)|\\bset @|, @\\S+ =|@\\S+ :=|into @`),
}
const LASTING_SET_CONFIG = /set_config\s*\((?!([^()]|\([^()]*\))*,\s*true\s*\))/i

/** A function that is not `volatile` cannot run SET, but nothing keeps it from calling set_config. */
export function mayChangeSession(text: string, dialect: Dialect, isVolatile: boolean): boolean {
  if (LASTING_SET_CONFIG.test(text)) return true
  if (!isVolatile) return false
  const { statements, strings, isWellFormed } = outline(text, dialect)
  if (!isWellFormed || mayHoldResource(text) || statements.some((each) => COMMANDS[dialect].test(each))) return true
  const runsVariable = statements.some((each) => /\bexecute (immediate )?[\w$@]+($| into | using )/.test(each))
  return runsVariable || (/execute/i.test(text) && strings.some((each) => /^\W*((re)?set|discard)\b/i.test(each)))
}
