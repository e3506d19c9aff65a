import type { Node } from '../connections/node.ts'
import { ReadsplitError } from '../errors.ts'
import { checkPresent, checkText, invalidOption } from '../options/checks.ts'
import type { Given } from '../options/settings.ts'
import type { Database } from './database.ts'
import { planFor } from './pool-plans.ts'
import type { Integration } from './seam.ts'

/** `name` and `weight` are read only from a plain object: a Prisma client may have models called that. */
function ownSettings(value: unknown): { name?: unknown; weight?: unknown } {
  const isPlain = typeof value === 'object' && value !== null && !('$connect' in value) && !('adapterName' in value)
  return isPlain ? value : {}
}

export function addReplica<Client>(
  integration: Integration<Client>,
  database: Database<Client>,
  given: Given,
  defaultName = freeName(database),
): Node<Client> {
  const { label, value } = checkPresent(given)
  const { name = defaultName, weight = 1 } = ownSettings(value)
  if (typeof weight !== 'number' || !Number.isFinite(weight) || weight <= 0) {
    throw invalidOption(`${label}.weight`, 'a number above 0')
  }
  const checkedName = checkText(`${label}.name`, name)
  if (name === 'primary' || isTaken(database, name)) {
    throw invalidOption(`${label}.name`, "different from the other replicas' names and from 'primary'")
  }
  const plan = planFor(database.context, database.name, checkedName, 'replica')
  const endpoint = integration.endpoint(given, plan, database.origin)
  return database.add(checkedName, weight, value, endpoint)
}

function isTaken({ primary, replicas }: Database, wanted: unknown): boolean {
  return [primary, ...replicas].some(({ name }) => name === wanted)
}

function freeName(database: Database): string {
  for (let number = database.replicas.length + 1; ; number++) {
    if (!isTaken(database, `replica-${number}`)) return `replica-${number}`
  }
}

export function findReplica<Client>(database: Database<Client>, nameOrGiven: unknown): Node<Client> {
  const { replicas } = database
  const found = replicas.find(({ name, given }) => name === nameOrGiven || given === nameOrGiven)
  if (found !== undefined) return found
  const names = replicas.map(({ name }) => name).join(', ') || 'none'
  throw new ReadsplitError(
    'READSPLIT_UNKNOWN_REPLICA',
    `The database ${database.name} has no such replica. Give its name, or the value it was added with. It has: ${names}.`,
  )
}
