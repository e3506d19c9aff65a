import { whyUnsupported } from '../connections/private-names.ts'
import { checkPresent, invalidOption, invalidReplica, isRecord, unsupportedOrm } from '../options/checks.ts'
import { checkNoneMisplaced, checkOptions, type Given } from '../options/settings.ts'
import { type ConfigRules, configuredServers } from '../routing/configured-servers.ts'
import { createRouter } from '../routing/router.ts'
import type { Router } from '../routing/seam.ts'
import type { Dialect } from '../sql/statement.ts'

/** The router for a pool's `readReplicas` option. `others` are the rest of its config, which is for the driver. */
export function poolRouter<Client, Config>(
  dialect: Dialect,
  rules: ConfigRules<Client, Config>,
  readReplicas: unknown,
  others: Record<string, unknown>,
): Router<Client> {
  checkNoneMisplaced(others)
  const settings = checkOptions(readReplicas)
  for (const { name, models } of settings.databases) {
    if (models.length > 0)
      throw invalidOption(`databases.${name}.models`, 'left out: a pool has none. Use withDatabase')
  }
  for (const { label, value } of settings.primaryOnly) {
    if (typeof value !== 'string') throw invalidOption(label, "a table's name")
  }
  const router = createRouter({ ...configuredServers(rules), dialect, driverError: (error) => error }, settings)
  const named = [...settings.primaryOnly.map(({ value }) => String(value)), ...(settings.readOnly?.keys() ?? [])]
  const tables = named.filter((name) => name !== '*')
  router.models.resolve(
    tables.map((name) => ({ name, tables: [name] })),
    () => undefined,
  )
  return router
}

/** Whether the driver lacks a private name in `uses`, so that the pool stays a plain one, with a warning. */
export function staysPlain(
  router: Router<unknown>,
  driver: string,
  uses: readonly (readonly [object, readonly string[]])[],
): boolean {
  const why = uses.map(([object, names]) => whyUnsupported(driver, object, names)).find(Boolean)
  if (why === undefined) return false
  const { readOnly, databases, prepareConnection } = router.settings
  // A plain pool would write where it must not, or read with the wrong role.
  if (readOnly || prepareConnection || databases.length > 0)
    throw unsupportedOrm(`This pool cannot be routed, because ${why}.`)
  router.warn('READSPLIT_CONNECTION_SETUP', why, `Everything uses the primary, and no scope applies, because ${why}.`)
  return true
}

/** A user gives a server as a URL, or as the driver's settings, which may have a URL under `urlKey` or `url`. */
export function serverGiven(
  { label, value }: Given,
  urlKey: string,
): { readonly url: string | undefined; readonly own: Record<string, unknown> } {
  if (typeof value === 'string') return { url: value.trim(), own: {} }
  if (!isRecord(value) || Object.getPrototypeOf(value) !== Object.prototype)
    throw invalidReplica(label, "must be a URL, or an object with the driver's settings.")
  const places = [urlKey, 'url', 'host', 'socketPath'].filter((key) => key in value)
  const place = places.find((key) => value[key] !== undefined) ?? places[0]
  if (place === undefined) throw invalidReplica(label, `needs a ${urlKey} or a host.`)
  const text = checkPresent({ label: `${label}.${place}`, value: value[place] }).value
  if (typeof text !== 'string') throw invalidReplica(`${label}.${place}`, 'must be a string.')
  const isOwn = ([key, setting]: [string, unknown]): boolean =>
    setting !== undefined && ![urlKey, 'url', 'name', 'weight'].includes(key)
  const own = Object.fromEntries(Object.entries(value).filter(isOwn))
  return { url: place === urlKey || place === 'url' ? text.trim() : undefined, own }
}
