import type { Endpoint, ProbeConnection, Urgency } from '../../../packages/core/src/connections/endpoint.ts'
import type { Query } from '../../../packages/core/src/servers/server.ts'
import { type Family, LATER, type Probe, type Send } from '../history.ts'
import type { Owner } from '../loop.ts'
import type { Address, Cluster } from './cluster.ts'
import type { Answerer, Rows } from './columns.ts'
import { Connection } from './connection.ts'
import { mariadb, mysql } from './mysql.ts'
import { postgres } from './postgres.ts'
import type { Server } from './server.ts'

interface Prepared {
  readonly rowsOf: Answerer
  readonly asksPosition: boolean
}

const FAMILIES = { postgres, mariadb, mysql }
const prepared: Record<Family, Map<string, Prepared>> = { postgres: new Map(), mariadb: new Map(), mysql: new Map() }

/** One process's pool and probes for one address. It is its own client. */
export class ModelEndpoint implements Endpoint<ModelEndpoint> {
  readonly client = this
  readonly address: string
  readonly #cluster: Cluster
  readonly #target: Address
  readonly #process: Owner & { readonly id: number }
  readonly #pool = new Set<Connection>()
  readonly #stale = new WeakSet<Connection>()
  #aborts = 0
  #idle: Connection[] = []
  #check: ((query: Query) => Promise<void>) | undefined

  constructor(cluster: Cluster, target: Address, process: Owner & { readonly id: number }, label = target.name) {
    this.address = label
    this.#cluster = cluster
    this.#target = target
    this.#process = process
  }

  inRole(role: string): ModelEndpoint {
    return new ModelEndpoint(this.#cluster, this.#target, this.#process, role === 'replica' ? 'former' : 'primary')
  }

  /** Runs the application's statement on a pooled connection, and notes where it went. */
  run(sends: Send[], work?: (server: Server) => void): Promise<Send> {
    const { loop, chance } = this.#cluster
    const send: Send = { address: this.address, at: loop.now(), toward: this.#target.server.id }
    sends.push(send)
    return new Promise((resolve, reject) => {
      const idle = this.#takeIdle()
      const connection = idle ?? new Connection(this.#cluster, this.#target, this.#process)
      const perform = (server: Server) => {
        this.#note(send, server)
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

  openProbe(): ProbeConnection {
    const { loop, history } = this.#cluster
    let connection: Connection | undefined
    let position: Probe | undefined
    const query = (sql: string) =>
      new Promise<Rows>((resolve, reject) => {
        connection ??= new Connection(this.#cluster, this.#target, this.#process)
        const answer = this.#prepare(sql)
        const { address } = this
        // A writable replica is asked a primary's question too, as part of the same probe.
        const asksPosition = answer.asksPosition && (address === 'primary' || !/gtid_(owned|binlog_pos)/.test(sql))
        const [process, at] = [this.#process.id, loop.now()]
        const toward = this.#target.server.id
        const probe: Probe = {
          process,
          address,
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
        const { weather } = this.#target
        connection.send(
          (server) => {
            this.#note(probe, server)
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
          weather !== undefined && at < weather.until ? weather : undefined,
        )
      })
    return { query, close: () => connection?.cut(0) }
  }

  onConnection(check: (query: Query) => Promise<void>): void {
    this.#check = check
  }

  retire(urgency: Urgency): void {
    if (urgency !== 'when-idle') this.abort()
    for (const connection of this.#pool) this.#stale.add(connection)
    for (const connection of this.#idle.splice(0)) this.#drop(connection)
  }

  abort(): void {
    this.#aborts++
    for (const connection of this.#pool) this.#drop(connection)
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

  #note(send: Send, server: Server): void {
    send.server = server.id
    send.saw = server.head
    const { history, leader } = this.#cluster
    const strays = server.source !== leader && server.isStreaming
    send.strayedUnseen = strays && history.family === 'postgres' && !server.showsStatistics
    send.wasWritable = server.source === undefined
    send.ranAt = this.#cluster.loop.now()
  }

  #prepare(sql: string): Prepared {
    const { family, leftovers } = this.#cluster.history
    let answer = prepared[family].get(sql)
    if (answer !== undefined) return answer
    try {
      answer = { rowsOf: FAMILIES[family](sql), asksPosition: /AS (position|replayed|brief)/.test(sql) }
    } catch (error) {
      // The router would take it for a failed probe.
      leftovers.push(String(error))
      throw error
    }
    prepared[family].set(sql, answer)
    return answer
  }
}
