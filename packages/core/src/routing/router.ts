import type { Inspector } from '../connections/connection-state.ts'
import type { Endpoint } from '../connections/endpoint.ts'
import type { Discovery } from '../discovery/discovery.ts'
import { ReadsplitError } from '../errors.ts'
import { settlesWithin } from '../monitor/deadlines.ts'
import type { WarningCode } from '../observe/events.ts'
import { Reporter } from '../observe/reporter.ts'
import { checkPresent } from '../options/checks.ts'
import { DEFAULT_DATABASE, type NamedDatabase, type Settings } from '../options/settings.ts'
import { Databases } from '../policy/databases.ts'
import { readOnlyRule } from '../policy/read-only.ts'
import { Tables } from '../policy/tables.ts'
import { scopeHttpRequests } from '../scope/http-scope.ts'
import { currentScope, type Scope } from '../scope/scope.ts'
import { recognise } from '../servers/failure.ts'
import { SERVERS } from '../servers/servers.ts'
import { Classifier } from '../sql/classifier.ts'
import type { Dialect, Statement } from '../sql/statement.ts'
import { type Clock, SYSTEM_CLOCK } from '../time.ts'
import type { Call, Described } from './call.ts'
import type { Context } from './context.ts'
import { Database } from './database.ts'
import { DiscoveringSession, discoveryFor } from './discoveries.ts'
import { handleFor } from './handle.ts'
import { HeldSession } from './held-session.ts'
import { addReplica } from './membership.ts'
import { planFor } from './pool-plans.ts'
import { Read } from './read.ts'
import type { RouterHandle } from './router-of.ts'
import { ruleFor } from './rule.ts'
import type { Integration, Models, Purpose, Router, Session } from './seam.ts'
import { onPool, pinning, watched } from './write.ts'

/** A simulation gives its own clock. */
export function createRouter<Client>(
  integration: Integration<Client>,
  settings: Settings,
  clock: Clock = SYSTEM_CLOCK,
): Router<Client> {
  return new CoreRouter(integration, settings, clock)
}

class CoreRouter<Client> implements Router<Client> {
  readonly dialect: Dialect
  readonly settings: Settings
  readonly clock: Clock
  readonly handle: RouterHandle
  readonly models: Models
  readonly #context: Context
  readonly #databases: Databases<Database<Client>>
  readonly #classifier: Classifier
  readonly #discoveries = new Map<Database, Discovery>()

  constructor(integration: Integration<Client>, settings: Settings, clock: Clock) {
    const server = SERVERS[integration.dialect]
    const reporter = new Reporter()
    const tables = new Tables(settings, reporter)
    const failureOf: Context['failureOf'] = (error) =>
      error instanceof ReadsplitError ? undefined : recognise(integration.driverError(error), server.failureOf)
    const context: Context = { settings, dialect: integration.dialect, server, reporter, clock, tables, failureOf }
    const open = (name: string, primary: Endpoint<Client>, own: Settings | NamedDatabase): Database<Client> => {
      const database = new Database(name, primary, context, (endpoint, plan) =>
        integration.inOtherRole(endpoint, plan, primary),
      )
      for (const replica of own.replicas) addReplica(integration, database, replica)
      const discovery = discoveryFor(integration, database, own)
      if (discovery !== undefined) this.#discoveries.set(database, discovery)
      return database
    }
    const main = open(
      DEFAULT_DATABASE,
      integration.primary(planFor(context, DEFAULT_DATABASE, 'primary', 'primary')),
      settings,
    )
    const named = settings.databases.map((own) => {
      const plan = planFor(context, own.name, 'primary', 'primary')
      return open(own.name, integration.endpoint(checkPresent(own.primary), plan, main.origin), own)
    })
    this.dialect = integration.dialect
    this.settings = settings
    this.clock = clock
    this.models = tables
    this.#context = context
    this.#classifier = new Classifier(integration.dialect, settings.functions)
    this.#databases = new Databases(main, named, tables)
    this.handle = handleFor(integration, this.#databases, reporter)
    if (main.replicas.length === 0 && settings.discover === undefined && process.env.DATABASE_REPLICA_URL) {
      const message = 'There are no replicas, and DATABASE_REPLICA_URL is not read. Name it DATABASE_REPLICA_URLS.'
      reporter.warn('READSPLIT_DOUBTFUL_OPTION', 'DATABASE_REPLICA_URL', message)
    }
    if (settings.autoRequestScope) scopeHttpRequests()
  }

  get isReadOnly(): boolean {
    return readOnlyRule(this.#databases.main, currentScope()) !== undefined
  }

  classify(sql: string): Statement {
    return this.#classifier.analyse(sql)
  }

  async resolve(statement: Statement, keepsConnection = false): Promise<Statement> {
    return this.#resolveIn(this.#databases.for(currentScope(), statement.tables), statement, keepsConnection)
  }

  run<Result>(call: Call<Client, Result>): Promise<Result> {
    const scope = currentScope()
    const database = this.#databases.for(scope, call.statement.tables)
    const looking = this.#discoveries.get(database)?.use(scope, call.statement.effect === 'read')
    if (looking === undefined) return this.#run(database, scope, call)
    return looking.then(() => this.#run(database, scope, call))
  }

  #run<Result>(database: Database<Client>, scope: Scope, call: Call<Client, Result>): Promise<Result> {
    const resolved = this.#resolveIn(database, call.statement)
    if (!(resolved instanceof Promise)) return new Read(database, scope, call, resolved).send()
    return resolved.then((statement) => new Read(database, scope, call, statement).send())
  }

  inspectorOf(database: string): Inspector {
    return this.#databases.named(database).setup
  }

  session<Connection>(purpose: Purpose): Session<Client, Connection> {
    if (this.#discoveries.size === 0) return new HeldSession(this.#databases, purpose)
    return new DiscoveringSession(this.#databases, purpose, [...this.#discoveries.values()])
  }

  unrouted<Result>(send: () => Promise<Result>, call?: Described): Promise<Result> {
    const { main } = this.#databases
    if (call === undefined) return pinning(main, currentScope(), true, send)
    const mayWrite = call.statement.effect === 'write' || call.statement.functions.length > 0
    const pinned = (): Promise<Result> => pinning(main, currentScope(), true, () => watched(main, main.primary, send))
    return onPool(main, call, mayWrite ? pinned : send)
  }

  async asWrite<Result>(tables: readonly string[], work: () => Promise<Result>): Promise<Result> {
    const scope = currentScope()
    return this.isReadOnly ? work() : pinning(this.#databases.for(scope, tables), scope, true, work)
  }

  mustBeFresh({ statement, prefer }: Pick<Call<Client, unknown>, 'statement' | 'prefer'>): boolean {
    const scope = currentScope()
    const database = this.#databases.for(scope, statement.tables)
    const pin = database.requestIn(scope)?.pins?.get(database.pinKey)
    const rule = ruleFor(database, scope, statement, { prefer }, pin)
    if (rule === 'forced-replica') return false
    const tokens = database.tokens.requirementsOf(scope.request, this.#context.clock.now())
    return rule === 'forced-primary' || pin !== undefined || Boolean(tokens?.length)
  }

  primaryOf(database?: string): Client {
    return this.#databases.named(database).primary.endpoint.client
  }

  warn(code: WarningCode, subject: string, message: string): void {
    this.#context.reporter.warn(code, subject, message)
  }

  async start(connect?: (replica: Client) => Promise<unknown>): Promise<void> {
    if (this.#discoveries.size > 0) await Promise.all([...this.#discoveries.values()].map((each) => each.start()))
    const seeking = this.settings.failover === undefined ? [] : this.#databases.all
    await Promise.all(seeking.map(({ gate }) => gate.verdict()))
    const withReplicas = this.#databases.all.filter((database) => database.replicas.length > 0)
    await Promise.all(withReplicas.map((database) => database.monitor.refresh()))
    if (connect === undefined) return
    // Connecting to one that is down could take many seconds. It connects on its first read instead.
    const healthy = withReplicas.flatMap(({ replicas, monitor }) => {
      return replicas.filter((replica) => monitor.factsOf(replica).state === 'healthy')
    })
    const connecting = Promise.allSettled(healthy.map(({ endpoint }) => connect(endpoint.client)))
    await settlesWithin(this.#context.clock, connecting, this.settings.probeTimeoutMs)
  }

  async close(closeMainPrimary: () => Promise<unknown>): Promise<void> {
    const discoveries = [...this.#discoveries.values()]
    try {
      if (discoveries.length > 0) await Promise.all(discoveries.map((discovery) => discovery.stop()))
      await this.#close(closeMainPrimary)
    } finally {
      for (const discovery of discoveries) discovery.release()
    }
  }

  async #close(closeMainPrimary: () => Promise<unknown>): Promise<void> {
    const { all, main } = this.#databases
    await Promise.all(all.map((database) => database.drain()))
    const primaries = all.map(async (database) => (database === main ? closeMainPrimary() : database.origin.close()))
    const outcomes = await Promise.allSettled([...primaries, ...all.map((database) => database.close())])
    for (const outcome of outcomes) if (outcome.status === 'rejected') throw outcome.reason
  }

  #resolveIn(database: Database, statement: Statement, keepsConnection = false): Statement | Promise<Statement> {
    const { catalog, replicas, setup } = database
    const known =
      statement.functions.length === 0
        ? statement
        : catalog.resolve(statement, keepsConnection || setup.hasOneConnection)
    // A replica may be discovered before the statement is sent.
    if (replicas.length === 0 && !this.#discoveries.has(database)) return known
    return known instanceof Promise ? known.then((read) => catalog.resolveTables(read)) : catalog.resolveTables(known)
  }
}
