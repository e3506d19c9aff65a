import mysql from 'mysql2/promise'
import { type Account, ADMIN, APP, DATABASE } from '../accounts'
import type { Engine } from '../engine'
import type { Runtime } from '../system/runtime'
import type { Row } from '../types'
import { waitFor } from '../wait-for'
import type { Flavor } from './flavor'

const CONNECTIONS_SQL = 'SELECT id AS id FROM information_schema.processlist WHERE user = ?'
const SENDERS_SQL = "SELECT id AS id FROM information_schema.processlist WHERE command LIKE 'Binlog Dump%'"
// information_schema.innodb_trx is not refreshed for as long as it is read more than ten times a second.
const ACTIVE_TRANSACTION = /^---TRANSACTION [^,]+, ACTIVE .*\n(?:(?!---).*\n)*?(?:MySQL|MariaDB) thread id (\d+)/gm
const UNKNOWN_THREAD = 1094

export class MysqlEngine implements Engine {
  readonly dialect = 'mysql'
  readonly runtime: Runtime
  /** Whether the next start must set `read_only`, which only MySQL 8 can remember. */
  readOnly = false
  readonly #port: number
  readonly #flavor: Flavor

  constructor(port: number, runtime: Runtime, flavor: Flavor) {
    this.#port = port
    this.runtime = runtime
    this.#flavor = flavor
  }

  async query(account: Account, sql: string, params?: unknown[]): Promise<Row[]> {
    const connection = await mysql.createConnection({
      ...account,
      host: '127.0.0.1',
      port: this.#port,
      database: DATABASE,
      multipleStatements: true,
      connectTimeout: 20_000,
    })
    // A lost connection also rejects the query.
    connection.on('error', () => {})
    try {
      const [result, fields] = await connection.query(sql, params as any[])
      if (!Array.isArray(result)) return []
      // Several results come with a list of fields each, or with none for a statement that has no rows.
      const several = (fields as unknown[] | undefined)?.every((field) => !field || Array.isArray(field)) ?? true
      return several ? ((result as unknown[]).findLast(Array.isArray) ?? []) : (result as Row[])
    } finally {
      await connection.end().catch(() => connection.destroy())
    }
  }

  async pause(): Promise<void> {
    await this.#first(`STOP ${this.#flavor.words.replica} SQL_THREAD`)
  }

  async resume(): Promise<void> {
    await this.#first(`START ${this.#flavor.words.replica}`)
  }

  async isPaused(): Promise<boolean> {
    const status = await this.#status()
    if (status.Last_SQL_Error) throw new Error(`Replication broke on port ${this.#port}: ${status.Last_SQL_Error}`)
    return status[this.#flavor.words.applierRunning] !== 'Yes'
  }

  async position(): Promise<string> {
    const { gtids, words } = this.#flavor
    if (gtids) return (await this.#first(gtids.position)).value
    const { File, Position } = await this.#first(words.logStatus)
    return `${File}:${Position}`
  }

  async hasReached(position: string): Promise<boolean> {
    const { gtids, words } = this.#flavor
    if (gtids) return Number((await this.#first(gtids.hasReached, [position])).value) === 1
    const [file, offset] = position.split(':') as [string, string]
    const status = await this.#status()
    const applied = status[words.appliedFile]
    return applied > file || (applied === file && Number(status[words.appliedOffset]) >= Number(offset))
  }

  async terminateConnections(): Promise<void> {
    const open = async () => (await this.query(ADMIN, CONNECTIONS_SQL, [APP.user])).map(({ id }) => Number(id))
    const ids = await open()
    for (const id of ids) {
      await this.#first(`KILL CONNECTION ${id}`).catch((error) => {
        if (error.errno !== UNKNOWN_THREAD) throw error
      })
    }
    await waitFor(
      async () => !(await open()).some((id) => ids.includes(id)),
      `connections to end on port ${this.#port}`,
    )
  }

  async idleTransactions(): Promise<string[]> {
    const { Status } = await this.#first('SHOW ENGINE INNODB STATUS')
    const ids = [...Status.matchAll(ACTIVE_TRANSACTION)].map(([, id]) => Number(id))
    if (ids.length === 0) return []
    const idle = await this.query(ADMIN, `${CONNECTIONS_SQL} AND command = 'Sleep' AND id IN (?)`, [APP.user, ids])
    return idle.map(({ id }) => `session ${id}`)
  }

  async shutdown(): Promise<void> {
    // The signal does the same job more slowly, so a failure here costs only time.
    if (this.#flavor.waitsForReplicas) await this.#dropReplicasAndShutDown().catch(() => {})
    await this.runtime.shutdown()
  }

  async promote(): Promise<void> {
    const { replica, set } = this.#flavor.words
    await this.#first(`STOP ${replica}; RESET ${replica} ALL; ${set} read_only = OFF`)
    this.readOnly = false
  }

  async setReadOnly(readOnly: boolean): Promise<void> {
    await this.#first(`${this.#flavor.words.set} read_only = ${readOnly ? 'ON' : 'OFF'}`)
    this.readOnly = readOnly
  }

  async demote(): Promise<void> {
    await this.setReadOnly(true)
    const { adoptOwnWrites } = this.#flavor.gtids ?? {}
    if (adoptOwnWrites) await this.#first(adoptOwnWrites)
  }

  async detach(): Promise<void> {
    const { replica, applierState } = this.#flavor.words
    await this.#first(`STOP ${replica} IO_THREAD`)
    // Offsets cannot tell, since the relay log may end in the middle of a transaction.
    let last: string | undefined
    await waitFor(async () => {
      const before = last
      last = /has read all relay log/.test((await this.#status())[applierState]) ? await this.position() : undefined
      return last !== undefined && last === before
    }, `port ${this.#port} to apply what it has`)
  }

  async follow(port: number, position: () => Promise<string>): Promise<void> {
    const { words, gtids, hostOf, followOptions = [] } = this.#flavor
    const options = [
      `HOST = '${hostOf?.(port) ?? '127.0.0.1'}'`,
      `PORT = ${port}`,
      `USER = '${ADMIN.user}'`,
      `PASSWORD = '${ADMIN.password}'`,
      'CONNECT_RETRY = 1',
      ...followOptions,
    ]
    if (gtids) {
      options.push(gtids.followOption)
    } else {
      const [file, offset] = (await position()).split(':')
      options.push(`LOG_FILE = '${file}'`, `LOG_POS = ${offset}`)
    }
    const change = `${words.changeSource} ${options.map((option) => `${words.source}_${option}`).join(', ')}`
    await this.#first(`STOP ${words.replica}; ${words.set} read_only = ON; ${change}; START ${words.replica}`)
    this.readOnly = true
    await waitFor(async () => {
      const status = await this.#status()
      if (status.Last_IO_Error) throw new Error(status.Last_IO_Error)
      return status[words.receiverRunning] === 'Yes'
    }, `port ${this.#port} to follow port ${port}`)
  }

  /** In one batch, so that the server stops listening before a replica can reconnect. */
  async #dropReplicasAndShutDown(): Promise<void> {
    const senders = await this.query(ADMIN, SENDERS_SQL)
    await this.#first([...senders.map(({ id }) => `KILL CONNECTION ${id}`), 'SHUTDOWN'].join('; '))
  }

  #status(): Promise<Row> {
    return this.#first(`SHOW ${this.#flavor.words.replica} STATUS`)
  }

  async #first(sql: string, params?: unknown[]): Promise<Row> {
    return (await this.query(ADMIN, sql, params))[0] ?? {}
  }
}
