import {
  checkChoice,
  checkFunction,
  checkKeys,
  checkList,
  checkMilliseconds,
  checkSecrets,
  checkText,
  checkTexts,
  invalidOption,
  isRecord,
} from './checks.ts'
import { readOnlyFromEnvironment, splitUrls } from './environment.ts'
import type {
  Consistency,
  DiscoverFunction,
  FailoverOptions,
  Role,
  RouterOptions,
  Strategy,
  WritePolicy,
} from './options.ts'

export const DEFAULT_DATABASE = 'default'

/** Something the user gave, with the name that an error about it should use. */
export interface Given {
  readonly label: string
  readonly value: unknown
  /** With a URL that was discovered: the address to connect to. The URL's host is then only the name that TLS verifies. */
  readonly ip?: string | undefined
}

/** Where a database's replicas are looked for. */
export type Source = { readonly label: string } & (
  | { readonly url: string; readonly srv: boolean }
  | { readonly ask: DiscoverFunction }
)

export interface DiscoverySettings {
  readonly discover: Source | undefined
  readonly discoverEveryMs: number
}

export interface NamedDatabase extends DiscoverySettings {
  readonly name: string
  readonly primary: Given
  readonly replicas: readonly Given[]
  readonly models: readonly Given[]
}

/** The options, checked and with their defaults. */
export interface Settings extends DiscoverySettings {
  readonly replicas: readonly Given[]
  readonly consistency: Consistency
  readonly maxWaitMs: number
  readonly strategy: Strategy
  readonly maxLagMs: number
  readonly fallback: 'primary' | 'error'
  readonly defaultRoute: Role
  readonly afterWrite: 'primary' | 'caught-up'
  readonly stickyMs: number
  readonly positions: boolean | 'heartbeat'
  readonly failover: Required<FailoverOptions> | undefined
  readonly probeTimeoutMs: number
  readonly primaryOnly: readonly Given[]
  readonly functions: { readonly read: readonly string[]; readonly write: readonly string[] }
  /** Present in a read-only deployment: the policy for each model or table, and for `*`. */
  readonly readOnly: ReadonlyMap<string, WritePolicy> | undefined
  readonly readOnlySessions: boolean
  readonly prepareConnection: RouterOptions<unknown>['prepareConnection']
  readonly credentials: RouterOptions<unknown>['credentials']
  readonly databases: readonly NamedDatabase[]
  readonly autoRequestScope: boolean
  readonly secret: readonly string[] | undefined
  /** Prisma's alone. */
  readonly adapter?: ((url: string, server: { readonly servername?: string }) => unknown) | undefined
}

export function checkOptions(options: unknown = {}): Settings {
  if (!isRecord(options)) throw invalidOption('The options', 'an object, such as { replicas: [url] }')
  const functions = checkKeys('functions', options.functions ?? {}, ['read', 'write'])
  const discovery = checkDiscovery('', options, 30_000)
  const settings: Settings = {
    replicas:
      options.replicas === undefined
        ? labelled('DATABASE_REPLICA_URLS', splitUrls(process.env.DATABASE_REPLICA_URLS))
        : labelled('replicas', options.replicas),
    ...discovery,
    consistency: checkConsistency('consistency', options.consistency),
    maxWaitMs: checkMilliseconds('maxWaitMs', options.maxWaitMs, 50),
    strategy: checkStrategy(options.strategy),
    maxLagMs: checkMilliseconds('maxLagMs', options.maxLagMs, 5000),
    fallback: checkChoice('fallback', options.fallback, ['primary', 'error']),
    defaultRoute: checkChoice('defaultRoute', options.defaultRoute, ['replica', 'primary']),
    afterWrite: checkChoice('afterWrite', options.afterWrite, ['primary', 'caught-up']),
    stickyMs: checkMilliseconds('stickyMs', options.stickyMs, 5000),
    positions: checkChoice<Settings['positions']>('positions', options.positions, [true, false, 'heartbeat']),
    failover: checkFailover(options.failover),
    probeTimeoutMs: checkMilliseconds('probeTimeoutMs', options.probeTimeoutMs, 1000, 50),
    primaryOnly: checkModels('primaryOnly', options.primaryOnly),
    functions: {
      read: checkTexts('functions.read', functions.read),
      write: checkTexts('functions.write', functions.write),
    },
    readOnly: checkReadOnly(options.readOnly),
    readOnlySessions: checkChoice('readOnlySessions', options.readOnlySessions, [true, false]),
    prepareConnection: checkCallback('prepareConnection', options.prepareConnection),
    credentials: checkCallback('credentials', options.credentials),
    databases: checkDatabases(discovery.discoverEveryMs, options.databases),
    autoRequestScope: checkChoice('autoRequestScope', options.autoRequestScope, [true, false]),
    secret: checkSecrets(options.secret),
  }
  checkKeys('', options, Object.keys(settings))
  return settings
}

/** ORMs and drivers ignore what they do not know, and a misplaced `readOnly` would leave a deployment writable. */
export function checkNoneMisplaced(others: Readonly<Record<string, unknown>>): void {
  // Applications have long been free to keep something of their own under these two names.
  const { prepareConnection, credentials, ...ours } = checkOptions({ replicas: [] })
  const functions = ['prepareConnection', 'credentials'].filter((name) => typeof others[name] === 'function')
  for (const name of [...Object.keys(ours), ...functions]) {
    if (others[name] !== undefined) throw invalidOption(name, `inside readReplicas, as in readReplicas: { ${name} }`)
  }
  if (others.readReplica !== undefined) throw invalidOption('readReplica', 'spelt readReplicas')
}

function checkCallback<Callback>(name: string, value: unknown): Callback | undefined {
  if (value !== undefined) checkFunction(name, value)
  return value as Callback | undefined
}

export function labelled(name: string, list: unknown): Given[] {
  return checkList(name, list).map((value, index) => ({ label: `${name}[${index}]`, value }))
}

export function checkConsistency(name: string, value: unknown): Consistency {
  return checkChoice(name, value, ['session', 'request', 'strong'])
}

function checkStrategy(value: unknown): Strategy {
  if (typeof value === 'function') return value as Strategy
  return checkChoice('strategy, unless it is a function,', value, ['least-busy', 'round-robin', 'random'])
}

function checkFailover(value: unknown): Settings['failover'] {
  if (value === undefined || value === false) return undefined
  if (value !== true && !isRecord(value)) throw invalidOption('failover', 'true, false or { waitMs, maxWaiting }')
  const { waitMs, maxWaiting = 1000 } = checkKeys('failover', value === true ? {} : value, ['waitMs', 'maxWaiting'])
  if (typeof maxWaiting !== 'number' || !Number.isSafeInteger(maxWaiting) || maxWaiting < 0) {
    throw invalidOption('failover.maxWaiting', 'a whole number, 0 or more')
  }
  return { waitMs: checkMilliseconds('failover.waitMs', waitMs, 10_000), maxWaiting }
}

function checkDiscovery(path: string, options: Record<string, unknown>, everyMs: number): DiscoverySettings {
  return {
    discover: checkSource(`${path}discover`, options.discover),
    discoverEveryMs: checkMilliseconds(`${path}discoverEveryMs`, options.discoverEveryMs, everyMs, 100),
  }
}

function checkSource(label: string, value: unknown): Source | undefined {
  if (value === undefined) return undefined
  if (typeof value === 'function') return { label, ask: value as DiscoverFunction }
  if (typeof value === 'string') return { label, url: checkText(label, value).trim(), srv: false }
  if (!isRecord(value) || value instanceof URL || value instanceof Promise) {
    throw invalidOption(label, 'a URL as a string, { url, srv: true }, or a function that returns URLs')
  }
  const { url, srv } = checkKeys(label, value, ['url', 'srv'])
  return { label, url: checkText(`${label}.url`, url).trim(), srv: checkChoice(`${label}.srv`, srv, [false, true]) }
}

function checkModels(name: string, list: unknown): Given[] {
  const models = labelled(name, list)
  for (const { label, value } of models) {
    const isEntity = typeof value === 'function' || isRecord(value)
    if (!isEntity && (typeof value !== 'string' || value.trim() === '')) throw invalidOption(label, 'a model or table')
  }
  return models
}

function checkReadOnly(value: unknown): Settings['readOnly'] {
  const forced = readOnlyFromEnvironment()
  if (value === undefined || value === false) return forced ? new Map() : undefined
  if (value === true) return new Map()
  if (!isRecord(value)) throw invalidOption('readOnly', 'true, false or { onWrite }')
  const { onWrite } = checkKeys('readOnly', value, ['onWrite'])
  if (!isRecord(onWrite)) return new Map([['*', checkPolicy('readOnly.onWrite', onWrite)]])
  return new Map(Object.entries(onWrite).map(([key, policy]) => [key, checkPolicy(`readOnly.onWrite.${key}`, policy)]))
}

function checkPolicy(name: string, value: unknown): WritePolicy {
  if (typeof value === 'function') return value as WritePolicy
  return checkChoice(`${name}, unless it is a function,`, value, ['throw', 'skip'])
}

function checkDatabases(discoverEveryMs: number, value: unknown = {}): NamedDatabase[] {
  if (!isRecord(value)) throw invalidOption('databases', 'an object, such as { archive: { primary: url } }')
  return Object.entries(value).map(([name, options]) => {
    const path = `databases.${name}`
    if (name === DEFAULT_DATABASE) throw invalidOption(path, `renamed: '${name}' stands for the main database`)
    if (name.length < 1 || name.length > 64) throw invalidOption(path, 'named with 1 to 64 characters')
    const given = checkKeys(path, options, ['primary', 'replicas', 'discover', 'discoverEveryMs', 'models'])
    const { primary, replicas, models } = given
    return {
      name,
      primary: { label: `${path}.primary`, value: primary },
      replicas: labelled(`${path}.replicas`, replicas),
      ...checkDiscovery(`${path}.`, given, discoverEveryMs),
      models: checkModels(`${path}.models`, models),
    }
  })
}
