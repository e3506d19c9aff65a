// Recognises the statements that make a setting. Each `text` is one statement from `outline.ts`: lower-case tokens with
// a space between, where `'0` stands for `strings[0]`.
import { ANY_NAME } from './routine-text.ts'

export interface SettingCommand {
  /** The settings that it gives a literal value, beyond its transaction. */
  readonly settings?: readonly string[]
  /** The settings whose values the server computes, so that another connection could get different ones. */
  readonly computed?: readonly string[]
  /** Whatever it sets ends with its transaction. */
  readonly isLocal?: boolean
  /** The text does not show what the statement has set, so the server has to be asked. */
  readonly isOpaque?: boolean
  /** It leaves something that no read depends on and that a new connection would lack, such as a lock. */
  readonly holdsResource?: boolean
}

/** In `settings`, these two names stand for `RESET ALL`, and for `DISCARD ALL` or a change of user. */
export const RESET_ALL = 'reset all'
export const DISCARD_ALL = 'discard all'
export const DEFAULT_ISOLATION = 'default_transaction_isolation'

const LOCAL: SettingCommand = { isLocal: true }
const OPAQUE: SettingCommand = { isOpaque: true }
/** Repeating a change to read-only mode would make a replica's session writable. */
const NOT_REPEATED: SettingCommand = { holdsResource: true }

const SPELLINGS: Readonly<Record<string, string>> = {
  time: 'timezone',
  schema: 'search_path',
  names: 'client_encoding',
  xml: 'xmloption',
  authorization: 'session_authorization',
  all: RESET_ALL,
}
const VALUE = String.raw`('\d+|\$\d+|null|true|false)(?: :: \w+)?`
const SET_CONFIG = new RegExp(
  String.raw`(?:pg_catalog\.)?set_config \( ${VALUE} , ${VALUE} , ${VALUE} \)(?: as \S+)?`,
  'g',
)

export function postgresSetting(
  text: string,
  strings: readonly string[],
  parameters: readonly unknown[],
): SettingCommand | undefined {
  if (/^set (local|(session )?transaction|constraints) /.test(text)) return LOCAL
  if (/^(re)?set (session )?\w*read_only\b|^set .* read write\b/.test(text)) return NOT_REPEATED
  if (/^(load|discard|set session (session )?characteristics) /.test(text)) {
    const own = text.startsWith('load ') ? `${text} ${strings.join()}` : text
    return { settings: text.includes(' isolation ') ? [own, DEFAULT_ISOLATION] : [own] }
  }
  const name = /^(?:re)?set (?:session )*(\S+)/.exec(text)?.[1]
  if (name !== undefined) return { settings: [Object.hasOwn(SPELLINGS, name) ? String(SPELLINGS[name]) : name] }
  if (/^update (pg_catalog\.)?pg_settings /.test(text)) return OPAQUE
  if (!text.includes('set_config (') || /^(create|alter) /.test(text)) return undefined

  const textOf = (token = ''): string | undefined => {
    if (token.startsWith("'")) return unquoted(strings, token.slice(1))
    return token.startsWith('$') ? String(parameters[Number(token.slice(1)) - 1]).toLowerCase() : undefined
  }
  const lasting = callsOfSetConfig(text).filter(({ scope }) => !/^t(rue)?$/.test(textOf(scope) ?? scope))
  const names = lasting.map((call) => textOf(call.name) ?? ANY_NAME)
  const isLiteral = /^select( | ,)+$/.test(text.replace(SET_CONFIG, ''))
  if (lasting.length === 0) return isLiteral ? LOCAL : undefined
  if (!text.startsWith('select ')) return OPAQUE
  if (!isLiteral) return { computed: names }
  return names.some((each) => /^\w*read_only$/.test(each)) ? { ...NOT_REPEATED, ...OPAQUE } : { settings: names }
}

/** The first and last argument of each call, where that is a single token, with or without a cast. */
function callsOfSetConfig(text: string): { name: string; scope: string }[] {
  const words = text.replace(/ :: \w+/g, '').split(' ')
  const opened: number[] = []
  return words.flatMap((word, i) => {
    if (word === '(') opened.push(i)
    const open = word === ')' ? opened.pop() : undefined
    if (open === undefined || !words[open - 1]?.endsWith('set_config')) return []
    const name = words[open + 2] === ',' ? String(words[open + 1]) : ''
    return { name, scope: words[i - 2] === ',' ? String(words[i - 1]) : '' }
  })
}

/** MySQL assignments that are never repeated on a replica: global ones, read-only mode, insert ids and GTIDs. */
const BEYOND_READS =
  /^(@@ )?(global|persist)\w*[ .]|^[^=]*(?<!@)\b(\w*read_only|(last_)?insert_id|identity|gtid_\w+) :?=/
// With autocommit off, a read on another connection would open a transaction there, which nobody ends.
const COMPUTED =
  /\(|= .*(@|\b(current_|localtime|utc_|sysdate|value for |nextval|currval))|\bautocommit :?= (?!(1|on|true)$)/

export function mysqlSetting(text: string, strings: readonly string[]): SettingCommand | undefined {
  if (text.startsWith('use ')) return { settings: ['use'] }
  if (!text.startsWith('set ') || /^set (transaction|statement|password|default role|resource) /.test(text))
    return undefined
  if (/^set (session|local) transaction /.test(text))
    return text.includes('read write') ? NOT_REPEATED : { settings: [text] }
  if (text.startsWith('set role ')) return { settings: ['role'] }
  const assignments = text.slice(4).split(' , ')
  if (assignments.some((each) => BEYOND_READS.test(each)))
    return { ...NOT_REPEATED, isOpaque: !assignments.every((each) => BEYOND_READS.test(each)) }
  const nameOf = (assignment: string): string =>
    (/^(?:names|charset|character)(?= )|^.*?(?= :?=)/.exec(assignment)?.[0] ?? assignment)
      .replace(/^(@@ )?((session|local)[ .])?/, '')
      // A variable's name may be written as a string.
      .replace(/ ?'(\d+)/g, (_, index) => unquoted(strings, index))
  const names = assignments.filter((each) => / :?= |^(names|char)/.test(each)).map(nameOf)
  if (!assignments.some((each) => COMPUTED.test(each))) return { settings: names }
  // The server can be asked for a user variable, whatever gave it its value.
  return { computed: names.filter((name) => !name.startsWith('@')), isOpaque: true }
}

function unquoted(strings: readonly string[], index: string | undefined): string {
  return String(strings[Number(index)])
    .replace(/^(e?'|"|\$\w*\$)|('|"|\$\w*\$)$/gi, '')
    .toLowerCase()
}
