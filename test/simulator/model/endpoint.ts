import type { Endpoint, PoolPlan, ProbeConnection, Urgency } from '../../../packages/core/src/connections/endpoint.ts'
import { failedToConnect } from '../../../packages/core/src/servers/failure.ts'
import type { Query } from '../../../packages/core/src/servers/server.ts'
import { type Family, LATER, type Probe, type Send } from '../history.ts'
import type { Owner } from '../loop.ts'
import type { Address, Cluster } from './cluster.ts'
import type { Answerer, Rows } from './columns.ts'
import { Connection } from './connection.ts'
import { ModelDriver } from './driver.ts'
import { mariadb, mysql } from './mysql.ts'
import { postgres } from './postgres.ts'
import type { Server } from './server.ts'
import { catalogAnswer } from './stored-code.ts'

interface Prepared {
  readonly rowsOf: Answerer
  readonly asksPosition: boolean
  /** It shares the probes' connection, and is no probe. */
  readonly asksCatalog: boolean
}

const FAMILIES = { postgres, mariadb, mysql }
const prepared: Record<Family, Map<string, Prepared>> = { postgres: new Map(), mariadb: new Map(), mysql: new Map() }

/** One process's pool and probes for one address. It is its own client. */
export class ModelEndpoint implements Endpoint<ModelEndpoint> {
  readonly client = this
  readonly address: string
  /** For a routing pool, whose clients keep their connections. */
  readonly pool: { readonly plan: PoolPlan; readonly keepers: Set<() => void> }
  readonly #cluster: Cluster
  readonly #target: Address
  readonly #process: Owner & { readonly id: number }
  readonly #pool = new Set<Connection>()
  readonly #kept = new Set<Connection>()
  readonly #stale = new WeakSet<Connection>()
  #aborts = 0
  #idle: Connection[] = []
  #check: ((query: Query) => Promise<void>) | undefined

  constructor(cluster: Cluster, target: Address, process: Owner & { readonly id: number }, plan: PoolPlan) {
    this.address = plan.role === 'primary' ? 'primary' : target === cluster.primary ? 'former' : target.name
    this.pool = { plan, keepers: new Set() }
    this.#cluster = cluster
    this.#target = target
    this.#process = process
  }

  inRole(plan: PoolPlan): ModelEndpoint {
    return new ModelEndpoint(this.#cluster, this.#target, this.#process, plan)
  }

  /** Runs the application's statement on a pooled connection, and notes where it went. */
  run(sends: Send[], work?: (server: Server) => void): Promise<Send> {
    const { loop, chance, history } = this.#cluster
    const send: Send = {
      address: this.address,
      database: history.database,
      at: loop.now(),
      toward: this.#target.server.id,
    }
    sends.push(send)
    return new Promise((resolve, reject) => {
      const idle = this.#takeIdle()
      const connection = idle ?? new Connection(this.#cluster, this.#target, this.#process)
      const perform = (server: Server) => {
        this.#cluster.witness(send, server)
        work?.(server)
      }
      const succeed = () => {
        // Pools close connections now and then, so that old and new ones mix.
        if (chance.oneIn(8) || this.#stale.has(connection)) this.#drop(connection)
        else this.#idle.push(connection)
        resolve(send)
      }
      const fail = (error: { code?: string }) => {
        send.refused = error.code === 'ECONNREFUSED' || error.code === '25006'
        this.#drop(connection)
        reject(error)
      }
      const start = () => connection.send(perform, succeed, fail)
      this.#pool.add(connection)
      if (idle !== undefined || this.#check === undefined) return start()
      this.#check((sql) => new Promise((ok, no) => connection.send(this.#prepare(sql).rowsOf, ok, no))).then(
        start,
        fail,
      )
    })
  }

  /** For a transaction, which fails if the pool's connections are broken before it commits. */
  hold(): ModelEndpoint['run'] {
    const aborts = this.#aborts
    return (sends, work) => (aborts === this.#aborts ? this.run(sends, work) : Promise.reject({ code: 'ECONNRESET' }))
  }

  /** Opens a connection for a client of a routing pool. */
  async connect(onLost: (error: Error) => void): Promise<ModelDriver> {
    const connection = new Connection(this.#cluster, this.#target, this.#process)
    const names = { process: this.#process.id, address: this.address, target: this.#target.name }
    const driver = new ModelDriver(this.#cluster, connection, names, () => this.#kept.delete(connection))
    this.#kept.add(connection)
    try {
      await driver.ask(() => {})
      await this.#check?.((sql) => driver.ask(this.#prepare(sql).rowsOf))
      if (connection.error !== undefined) throw connection.error
    } catch (error) {
      driver.end(true)
      throw failedToConnect({ ...(error as object) })
    }
    connection.onCut = (error) => driver.end(true) && onLost(error as Error)
    return driver
  }

  openProbe(): ProbeConnection {
    const { loop, history } = this.#cluster
    let connection: Connection | undefined
    let position: Probe | undefined
    const query = (sql: string) =>
      new Promise<Rows>((resolve, reject) => {
        connection ??= new Connection(this.#cluster, this.#target, this.#process)
        const answer = this.#prepare(sql)
        const { weather: forecast } = this.#target
        const weather = forecast !== undefined && loop.now() < forecast.until ? forecast : undefined
        if (answer.asksCatalog) return connection.send(answer.rowsOf, resolve, reject, weather)
        const { address } = this
        // A writable replica is asked a primary's question too, as part of the same probe.
        const asksPosition = answer.asksPosition && (address === 'primary' || !/gtid_(owned|binlog_pos)/.test(sql))
        const [process, at] = [this.#process.id, loop.now()]
        const toward = this.#target.server.id
        const probe: Probe = {
          process,
          address,
          database: history.database,
          toward,
          at,
          asksPosition,
          endedAt: LATER,
          heardAt: LATER,
          failed: false,
        }
        history.probes.push(probe)
        if (asksPosition) position = probe
        else if (position !== undefined && at - position.heardAt < 0.01) position.heardAt = LATER
        connection.send(
          (server) => {
            this.#cluster.witness(probe, server)
            return answer.rowsOf(server)
          },
          (rows) => {
            probe.endedAt = loop.now()
            if (position?.heardAt === LATER) position.heardAt = probe.endedAt
            resolve(rows)
          },
          (error) => {
            probe.endedAt = loop.now()
            probe.failed = true
            probe.refused = (error as { code?: string }).code === 'ECONNREFUSED'
            reject(error)
          },
          weather,
        )
      })
    return { query, close: () => connection?.cut(0) }
  }

  onConnection(check: (query: Query) => Promise<void>): void {
    this.#check = check
  }

  retire(urgency: Urgency): void {
    for (const tell of [...this.pool.keepers]) tell()
    if (urgency !== 'when-idle') this.abort()
    for (const connection of this.#pool) this.#stale.add(connection)
    for (const connection of this.#idle.splice(0)) this.#drop(connection)
  }

  abort(): void {
    this.#aborts++
    for (const connection of this.#pool) this.#drop(connection)
    for (const connection of this.#kept) connection.cut(0)
    this.#idle = []
  }

  async close(): Promise<void> {
    this.abort()
  }

  #takeIdle(): Connection | undefined {
    for (let connection = this.#idle.pop(); connection !== undefined; connection = this.#idle.pop()) {
      if (connection.error === undefined) return connection
    }
    return undefined
  }

  #drop(connection: Connection): void {
    this.#pool.delete(connection)
    connection.cut(0)
  }

  #prepare(sql: string): Prepared {
    const { family, leftovers } = this.#cluster.history
    let answer = prepared[family].get(sql)
    if (answer !== undefined) return answer
    try {
      const asksCatalog = sql.includes('readsplit:catalog')
      const rowsOf = asksCatalog ? catalogAnswer(family, sql) : FAMILIES[family](sql)
      answer = { rowsOf, asksCatalog, asksPosition: /AS (position|replayed|brief)/.test(sql) }
    } catch (error) {
      // The router would take it for a failed probe.
      leftovers.push(String(error))
      throw error
    }
    prepared[family].set(sql, answer)
    return answer
  }
}
