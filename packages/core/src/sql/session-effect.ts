// Works out from a statement's text what it does to the connection that runs it. All four clients rely on this.
import { analyse, LONGEST_STATEMENT } from './analyse.ts'
import { outline } from './outline.ts'
import { ANY_NAME, callsIn, settingsNamedIn } from './routine-text.ts'
import { mysqlSetting, postgresSetting, type SettingCommand } from './setting-commands.ts'
import type { Dialect, Statement } from './statement.ts'

export interface SessionEffect extends Required<SettingCommand> {
  /** It does nothing but make `settings`, with values that are the same on any connection. */
  readonly isRepeatable: boolean
  /** Other settings that its text names, and so may have made. */
  readonly mentions: readonly string[]
  /** Every word before a parenthesis. Some may name functions. */
  readonly calls: readonly string[]
  /** Those of them that are known to name the application's own functions or procedures. */
  readonly routines: readonly string[]
  /** It may create or change a function, trigger, view or policy. */
  readonly changesCode: boolean
  readonly makesTemporaryTable: boolean
  /** `partial-end` may keep some of a transaction's settings and undo others, as `ROLLBACK TO` does. */
  readonly transaction: 'begin-read-only' | 'commit' | 'rollback' | 'partial-end' | undefined
  /** It makes a transaction or the session read-only, so that a refused write says nothing of the server. */
  readonly asksReadOnly: boolean
  readonly asksSerializable: boolean
  /** It asks about the statement before it, as `SHOW WARNINGS` does. */
  readonly isFollowUp: boolean
}

interface Sent {
  readonly statement: Statement
  readonly sql?: string | undefined
  readonly parameters?: unknown
}

export const NO_EFFECT: SessionEffect = {
  settings: [],
  computed: [],
  isLocal: false,
  isOpaque: false,
  holdsResource: false,
  isRepeatable: false,
  mentions: [],
  calls: [],
  routines: [],
  changesCode: false,
  makesTemporaryTable: false,
  transaction: undefined,
  asksReadOnly: false,
  asksSerializable: false,
  isFollowUp: false,
}

const CHANGE = /^\s*(insert|update|delete|replace)\b/i
const SUSPECT = /;\s*\S|set_config|pg_settings|:=|_lock/i
const MAY_SET = /(^|;|\*\/)\s*(set|use)\b|set_config/i
const FOLLOW_UP =
  /^(show (count \( \* \) )?(warnings|errors)\b|select (found_rows \( \)|@@ (session\.)?(warning|error)_count)( as)?( \S+)?$)/
const TEMPORARY = /^create (or replace )?(global |local )?temp(orary)? | into (\w+ )?temp(orary)? |^create .* pg_temp\./
const OPAQUE = /^(do|execute) | := | into @|^call .* @/
const RESOURCE =
  /^(listen|prepare|declare .* with hold|handler|xa|lock tables?) |(advisory_(un)?lock\w*|get_lock|release_(lock|all_locks)) \(/

const effectCache = new WeakMap<Statement, SessionEffect>()

export function sessionEffectOf({ statement, sql, parameters }: Sent, dialect: Dialect): SessionEffect {
  if (sql === undefined || (statement.effect === 'read' && statement.functions.length === 0)) return NO_EFFECT
  const cached = effectCache.get(statement)
  if (cached !== undefined) return cached
  const effect = judge(sql, dialect, statement, Array.isArray(parameters) ? parameters : [])
  // In `set_config($1, $2, $3)` the name and scope change with each call, so that effect is not cached.
  if (!/set_config/i.test(sql) || !sql.includes('$')) effectCache.set(statement, effect)
  return effect
}

/**
 * Whether a text has only SELECT, CALL and SET, and so may be a transaction's set-up. DDL must not pass for set-up,
 * because MariaDB runs it even in a read-only transaction.
 */
export function mayBeSetUp(sql: string, dialect: Dialect): boolean {
  if (sql.length > LONGEST_STATEMENT) return false
  const { statements, isWellFormed } = outline(sql, dialect)
  return isWellFormed && statements.every((text) => /^(select|call|set) /.test(text))
}

/**
 * PostGraphile calls `set_config(name, value, true)` with the names in parameters. By its text alone that is a write,
 * since it could turn read-only mode off. With the parameters in hand, it is seen to be a local setting.
 */
export function asLocalSetting(call: Sent, dialect: Dialect): Statement | undefined {
  const { statement, sql = '', parameters = [] } = call
  if (statement.effect !== 'write' || dialect !== 'postgres' || !/set_config/i.test(sql)) return undefined
  const { settings, computed, isOpaque } = sessionEffectOf(call, dialect)
  const texts = [sql, parameters].flat(2).filter((each) => typeof each === 'string')
  if (isOpaque || settings.length + computed.length > 0 || /transaction_read_only/i.test(texts.join())) return undefined
  const rest = analyse(sql.replace(/\bset_config\b/gi, 'concat'), dialect)
  const isPlain = rest.effect === 'read' && rest.functions.length + rest.tables.length === 0
  return isPlain ? { ...rest, effect: 'local-setting', reason: 'setting' } : undefined
}

function judge(sql: string, dialect: Dialect, statement: Statement, parameters: readonly unknown[]): SessionEffect {
  if (CHANGE.test(sql) && !SUSPECT.test(sql)) return { ...NO_EFFECT, calls: callsIn(sql) }
  if (sql.length > LONGEST_STATEMENT) return { ...NO_EFFECT, isOpaque: true, mentions: [ANY_NAME] }
  const { statements, strings, isWellFormed } = outline(sql, dialect)
  const commands = statements.map((text) =>
    dialect === 'postgres' ? postgresSetting(text, strings, parameters) : mysqlSetting(text, strings),
  )
  const any = (pattern: RegExp): boolean => statements.some((text) => pattern.test(text))
  const says = (pattern: RegExp): boolean =>
    statement.tables.length === 0 && [sql, ...parameters].some((text) => typeof text === 'string' && pattern.test(text))
  const settings = commands.flatMap((command) => command?.settings ?? [])
  const isRepeatable =
    settings.length > 0 &&
    isWellFormed &&
    statement.functions.length === 0 &&
    commands.every((command) => command?.isLocal || (command?.settings && !command.computed?.length))
  return {
    settings,
    computed: commands.flatMap((command) => command?.computed ?? []),
    isRepeatable,
    isLocal: commands.length > 0 && commands.every((command) => command?.isLocal),
    // A session that takes backslashes literally may be able to run a text that looks malformed here.
    isOpaque:
      (settings.length > 0 && !isRepeatable) ||
      (!isWellFormed && MAY_SET.test(sql)) ||
      commands.some((command) => command?.isOpaque) ||
      any(OPAQUE),
    holdsResource: commands.some((command) => command?.holdsResource) || any(RESOURCE),
    mentions: any(/^(create|alter) /) && statements.length === 1 ? [] : settingsNamedIn(sql, dialect),
    calls: callsIn(sql),
    routines: [
      ...statement.functions.map(({ name }) => name.toLowerCase()),
      ...statements.flatMap((text) => /^call (?:\S*\.)?(\S+)/.exec(text)?.[1] ?? []),
    ],
    changesCode: any(/^(create|alter|do) /),
    makesTemporaryTable: statements.some((text) => TEMPORARY.test(text) && !text.includes(' on commit drop')),
    transaction: transactionStepOf(statements),
    asksReadOnly: says(/read[\s_]only/i),
    asksSerializable: says(/\bserializable\b/i),
    isFollowUp: dialect === 'mysql' && statements.length === 1 && any(FOLLOW_UP),
  }
}

function transactionStepOf(statements: readonly string[]): SessionEffect['transaction'] {
  const [first = ''] = statements
  if (statements.length > 1) {
    return statements.some((text) => /^(commit|end|rollback|abort)\b/.test(text)) ? 'partial-end' : undefined
  }
  if (/^(begin|start transaction)\b.* read only\b/.test(first)) return 'begin-read-only'
  if (/^rollback( work| transaction)? to |^prepare transaction /.test(first)) return 'partial-end'
  if (/^(commit|end)\b/.test(first)) return 'commit'
  return /^(rollback|abort)\b/.test(first) ? 'rollback' : undefined
}
