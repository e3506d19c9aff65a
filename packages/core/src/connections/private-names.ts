/** Why an object of a driver or an ORM cannot be used, if a private name that readsplit relies on has gone from it. */
export function whyUnsupported(owner: string, object: object, names: readonly string[]): string | undefined {
  const missing = names.filter((name) => !(name in object))
  if (missing.length === 0) return undefined
  return `this version of ${owner} lacks ${missing.join(', ')}, which readsplit relies on. Upgrade readsplit`
}
