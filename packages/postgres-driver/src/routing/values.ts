/** pg encodes values as `query` is called, so callers may change them afterwards. Here they may be sent later. */
export function snapshotOf(values: unknown[]): unknown[] {
  try {
    return values.map(copyOf)
  } catch {
    // A value contains itself, which pg is going to refuse in its own words.
    return [...values]
  }
}

function copyOf(value: unknown): unknown {
  if (typeof value !== 'object' || value === null) return value
  if (Array.isArray(value)) return value.map(copyOf)
  if (Buffer.isBuffer(value)) return Buffer.from(value)
  const prototype = Object.getPrototypeOf(value)
  if (prototype === Date.prototype) return new Date(Number(value))
  // A copy of an instance would lack its private fields.
  if (prototype !== Object.prototype) return value
  const copy: Record<string, unknown> = { ...value }
  for (const key in copy) copy[key] = copyOf(copy[key])
  return copy
}
