import { isPrismaConstant, type Params } from './internals.ts'

/**
 * An application may change its arguments after the call, since plain Prisma has read them by then. So an operation
 * that may wait or be retried needs a copy.
 */
export function withOwnArguments(params: Params): Params {
  const { args, model } = params
  if (args === undefined) return params
  try {
    // Among a raw operation's arguments, only a TypedSql has `sql` and no `strings`. Its class hides its fields.
    const isTypedSql = model === undefined && typeof args?.sql === 'string' && args.strings === undefined
    if (!isTypedSql || args.constructor === Object) return { ...params, args: copyOf(args) }
    return { ...params, args: new args.constructor(args.sql, copyOf(args.values)) }
  } catch {
    // They are circular, or a getter throws. Prisma meets the same, and reports it in its own way.
    return params
  }
}

function copyOf(value: unknown): unknown {
  if (typeof value !== 'object' || value === null) return value
  if (Array.isArray(value)) return value.map(copyOf)
  if (Object.getPrototypeOf(value) !== Object.prototype) return copyOfInstance(value)
  const copy: Record<string, unknown> = { ...value }
  for (const key in copy) if (typeof copy[key] === 'object') copy[key] = copyOf(copy[key])
  return copy
}

function copyOfInstance(value: object): unknown {
  if (Buffer.isBuffer(value)) return Buffer.from(value)
  if (ArrayBuffer.isView(value)) return structuredClone(value)
  const tag = Object.prototype.toString.call(value)
  if (tag === '[object Date]') return new Date(Number(value))
  if (tag === '[object ArrayBuffer]') return (value as ArrayBuffer).slice(0)
  if (tag !== '[object Object]' || isPrismaConstant(value)) return value
  const copy: object = Object.create(Object.getPrototypeOf(value))
  const define = (key: string, member: unknown, enumerable: boolean): object =>
    Object.defineProperty(copy, key, { value: member, enumerable, writable: true, configurable: true })
  const source = value as Record<string, unknown>
  if (typeof source.toJSON !== 'function') {
    for (const key in source) define(key, copyOf(source[key]), true)
    return copy
  }
  // Prisma sends only what this returns, and it may read #private fields, which a copy lacks.
  const json = copyOf(source.toJSON())
  for (const key of Object.keys(source)) define(key, source[key], true)
  return define('toJSON', () => json, false)
}
