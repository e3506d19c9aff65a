import { ReadsplitError } from '../errors.ts'

// Messages never repeat a string that was given: in the wrong place it may be a URL or a secret.
export function invalidOption(name: string, expected: string): ReadsplitError {
  return new ReadsplitError('READSPLIT_INVALID_OPTION', `${name} must be ${expected}.`)
}

export function invalidReplica(label: string, problem: string): ReadsplitError {
  return new ReadsplitError('READSPLIT_INVALID_REPLICA', `${label} ${problem}`)
}

export function unsupportedOrm(message: string): ReadsplitError {
  return new ReadsplitError('READSPLIT_UNSUPPORTED_ORM', message)
}

export function checkPresent<Given extends { readonly label: string; readonly value: unknown }>(given: Given): Given {
  const { label, value } = given
  if (value === undefined || value === null || (typeof value === 'string' && value.trim() === '')) {
    throw invalidReplica(label, `is ${typeof value === 'string' ? 'empty' : value}. Is its environment variable set?`)
  }
  return given
}

export function isRecord(value: unknown): value is Record<string, unknown> {
  return typeof value === 'object' && value !== null && !Array.isArray(value)
}

/** Also leaves out what is `undefined`, so that spreading the result overrides only what it states. */
export function without<T>(
  object: Readonly<Record<string, T>> | undefined,
  keys: readonly string[] = [],
): Record<string, T> {
  return Object.fromEntries(
    Object.entries(object ?? {}).filter(([key, value]) => value !== undefined && !keys.includes(key)),
  )
}

/** An object with no keys but the known ones. `path` is empty for the top level. */
export function checkKeys(path: string, value: unknown, known: readonly string[]): Record<string, unknown> {
  if (!isRecord(value)) throw invalidOption(path || 'The options', 'an object')
  for (const key of Object.keys(value)) {
    if (known.includes(key)) continue
    const name = path ? `${path}.${key}` : key
    throw new ReadsplitError('READSPLIT_INVALID_OPTION', `${name} is not an option. Use one of: ${known.join(', ')}.`)
  }
  return value
}

/** The first choice is the default. */
export function checkChoice<const T extends string | boolean>(name: string, value: unknown, choices: [T, ...T[]]): T {
  if (value === undefined) return choices[0]
  if (choices.includes(value as T)) return value as T
  const shown = choices.map((choice) => (typeof choice === 'string' ? `'${choice}'` : choice))
  throw invalidOption(name, shown.join(' or '))
}

export function checkMilliseconds(name: string, value: unknown, byDefault: number, least = 0): number {
  if (value === undefined) return byDefault
  if (typeof value === 'number' && Number.isFinite(value) && value >= least) return value
  throw invalidOption(name, `a finite number of milliseconds, ${least} or more`)
}

export function checkList(name: string, value: unknown): readonly unknown[] {
  if (value === undefined) return []
  if (!Array.isArray(value)) throw invalidOption(name, 'an array')
  return Array.from(value)
}

export function checkText(name: string, value: unknown): string {
  if (typeof value !== 'string' || value.trim() === '') throw invalidOption(name, 'a string that is not empty')
  return value
}

export function checkTexts(name: string, value: unknown): readonly string[] {
  return checkList(name, value).map((item, index) => checkText(`${name}[${index}]`, item))
}

export function checkFunction(name: string, value: unknown): void {
  if (typeof value !== 'function') throw invalidOption(name, 'a function')
}

export function checkSecrets(value: unknown): readonly string[] | undefined {
  if (value === undefined) return undefined
  if (!Array.isArray(value)) return [checkText('secret', value)]
  if (value.length === 0) throw invalidOption('secret', 'a string, or a list with at least one')
  return checkTexts('secret', value)
}
