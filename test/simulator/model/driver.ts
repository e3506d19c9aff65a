import { LATER, type Operation, type PoolConnection, type Read, type Send } from '../history.ts'
import type { Cluster } from './cluster.ts'
import type { Rows } from './columns.ts'
import { type Connection, READ_ONLY } from './connection.ts'
import type { Server } from './server.ts'
import { Session } from './session.ts'

/** A statement that is sent this soon after an answer was waiting for that answer. */
const AT_ONCE_MS = 0.01

/** A driver's connection, which one client of a routing pool keeps. */
export class ModelDriver {
  inTransaction = false
  readonly #cluster: Cluster
  readonly #connection: Connection
  readonly #session: Session
  readonly #record: PoolConnection
  readonly #onEnd: () => void
  /** When its present transaction, or run of statements with no break, began. */
  #chosenAt = 0
  #answeredAt = -LATER

  constructor(
    cluster: Cluster,
    connection: Connection,
    names: Pick<PoolConnection, 'process' | 'address' | 'target'>,
    onEnd: () => void,
  ) {
    this.#cluster = cluster
    this.#connection = connection
    this.#session = new Session(cluster)
    this.#onEnd = onEnd
    this.#record = { ...names, server: connection.server.id, usedAt: LATER, endedAt: LATER, failed: false }
    cluster.history.connections.push(this.#record)
  }

  isRefusal(error: unknown): boolean {
    return error === READ_ONLY
  }

  /** For readsplit's own statements. */
  readonly rows = (sql: string): Promise<Rows> => this.#use((server) => this.#session.run(sql, server))

  /** Runs the application's statement. Unless it only begins or ends a transaction, the history notes where it went. */
  async run(sql: string, operation: Operation | undefined): Promise<Send | undefined> {
    const { history } = this.#cluster
    let send: Send | undefined
    if (operation !== undefined && sql !== 'BEGIN' && sql !== 'COMMIT') {
      const { address, server: toward } = this.#record
      const at = Math.max(this.#choose(), (operation as Read).transactionAt ?? operation.beganAt)
      send = { address, database: history.database, at, toward }
      operation.sends.push(send)
    }
    try {
      await this.#use((server) => {
        if (send !== undefined) this.#cluster.witness(Object.assign(send, { tenant: this.#session.tenant }), server)
        this.#session.run(sql, server, operation)
      })
      return send
    } catch (error) {
      if (send !== undefined) send.refused = this.isRefusal(error)
      throw error
    }
  }

  /** One round trip. */
  ask<T>(work: (server: Server) => T): Promise<T> {
    const { loop, history } = this.#cluster
    const { process, address } = this.#record
    const trip = { process, at: loop.now(), endedAt: LATER }
    if (address === 'primary') history.roundTrips.push(trip)
    this.#choose()
    return new Promise((resolve, reject) => {
      const answered = () => {
        this.#answeredAt = trip.endedAt = loop.now()
      }
      const succeed = (result: T) => {
        answered()
        this.inTransaction = this.#session.inTransaction
        resolve(result)
      }
      const fail = (error: object) => {
        answered()
        // The router would take a statement that the model does not know for a server's failure.
        if (error instanceof Error) history.leftovers.push(String(error))
        reject(error)
      }
      this.#connection.send(work, succeed, fail)
    })
  }

  async close(): Promise<void> {
    this.end(this.#connection.error !== undefined)
  }

  /** False if it had ended already. */
  end(failed: boolean): boolean {
    if (this.#record.endedAt < LATER) return false
    Object.assign(this.#record, { endedAt: this.#cluster.loop.now(), failed })
    this.#connection.onCut = undefined
    this.#connection.cut(0)
    this.#onEnd()
    return true
  }

  #use<T>(work: (server: Server) => T): Promise<T> {
    this.#record.usedAt = Math.min(this.#record.usedAt, this.#cluster.loop.now())
    return this.ask(work)
  }

  #choose(): number {
    const now = this.#cluster.loop.now()
    if (!this.inTransaction && now - this.#answeredAt > AT_ONCE_MS) this.#chosenAt = now
    return this.#chosenAt
  }
}
