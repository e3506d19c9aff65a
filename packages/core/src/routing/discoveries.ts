import { Discovery } from '../discovery/discovery.ts'
import type { DiscoverySettings } from '../options/settings.ts'
import type { Databases } from '../policy/databases.ts'
import { currentScope } from '../scope/scope.ts'
import type { Database } from './database.ts'
import { HeldSession } from './held-session.ts'
import { addReplica } from './membership.ts'
import type { Integration, Opening, Purpose } from './seam.ts'

/** None if the database has no `discover`. */
export function discoveryFor<Client>(
  integration: Integration<Client>,
  database: Database<Client>,
  { discover, discoverEveryMs }: DiscoverySettings,
): Discovery | undefined {
  if (discover === undefined) return undefined
  const { name, monitor, context } = database
  return new Discovery(
    {
      name,
      monitor,
      dialect: integration.dialect,
      get primary() {
        return database.primary
      },
      get replicas() {
        return database.replicas
      },
      get isFailingOver() {
        return context.settings.failover !== undefined && monitor.topology.leadership.noPrimary !== undefined
      },
      factsOf: (node) => monitor.factsOf(node),
      add: (given, address) => addReplica(integration, database, given, address),
      remove: (node) => database.remove(node as Database<Client>['primary']),
    },
    discover,
    discoverEveryMs,
    context,
  )
}

/** A session of a router that discovers replicas. Its database is not known yet, so it counts as a use of all. */
export class DiscoveringSession<Client, Connection> extends HeldSession<Client, Connection> {
  readonly #discoveries: readonly Discovery[]
  readonly #isRead: boolean

  constructor(databases: Databases<Database<Client>>, purpose: Purpose, discoveries: readonly Discovery[]) {
    super(databases, purpose)
    this.#discoveries = discoveries
    this.#isRead = purpose !== 'write' || databases.main.context.settings.readOnly !== undefined
  }

  override open(opening: Opening<Client, Connection>): Promise<Connection> {
    const waits = this.#discoveries.flatMap((discovery) => discovery.use(currentScope(), this.#isRead) ?? [])
    return waits.length === 0 ? super.open(opening) : Promise.all(waits).then(() => super.open(opening))
  }
}
