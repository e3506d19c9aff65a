import type { Family, Operation, Write } from '../history.ts'
import type { Cluster } from './cluster.ts'
import type { Rows } from './columns.ts'
import { READ_ONLY } from './connection.ts'
import type { Server } from './server.ts'

const POSTGRES = {
  read: 'SELECT name FROM items',
  write: "INSERT INTO items (name) VALUES ('new')",
  beginReadOnly: 'BEGIN READ ONLY',
  set: (tenant: string) => `SET app.tenant = ${tenant}`,
  call: (tenant: string) => `CALL set_tenant(${tenant})`,
}

const MYSQL = {
  ...POSTGRES,
  beginReadOnly: 'START TRANSACTION READ ONLY',
  set: (tenant: string) => `SET @tenant = ${tenant}`,
}

/** The statements that an application can send to a model server. */
export type Sql = typeof POSTGRES

export const sqlFor = (family: Family): Sql => (family === 'postgres' ? POSTGRES : MYSQL)

const SETS = /^(?:SET (?:app\.|@`?)tenant`? = |CALL set_tenant\()(\d+|NULL)/
const REPEATS = /set_config\('app\.tenant', [^']*'([\da-f]*)'/
const hex = (text: string) => Buffer.from(text).toString('hex')

/** What a server keeps for one connection: a transaction, and one setting. */
export class Session {
  tenant: string | undefined
  readonly #cluster: Cluster
  readonly #sql: Sql
  #transaction: { readonly tenant: string | undefined; write?: Write } | undefined

  constructor(cluster: Cluster) {
    this.#cluster = cluster
    this.#sql = sqlFor(cluster.history.family)
  }

  get inTransaction(): boolean {
    return this.#transaction !== undefined
  }

  /** A statement that the model does not know throws an `Error`. */
  run(sql: string, server: Server, operation?: Operation): Rows {
    if (sql === this.#sql.read || sql === 'SELECT 1') return []
    if (sql === this.#sql.write) this.#write(operation as Write, server)
    else if (sql === 'BEGIN' || sql === this.#sql.beginReadOnly) this.#begin()
    else if (sql === 'COMMIT') this.#commit(server)
    else if (sql === 'ROLLBACK') this.#rollBack()
    else if (!this.#set(sql)) return this.#report(sql)
    return []
  }

  #write(write: Write, server: Server): void {
    if (server.source !== undefined) throw READ_ONLY
    if (this.#transaction === undefined) this.#cluster.commitFor(write, server)
    else this.#transaction.write = write
  }

  #begin(): void {
    if (this.inTransaction) throw new Error('A transaction began on a connection that was still in one.')
    this.#transaction = { tenant: this.tenant }
  }

  #commit(server: Server): void {
    const write = this.#transaction?.write
    if (write !== undefined) this.#cluster.commitFor(write, server)
    this.#transaction = undefined
  }

  /** MySQL keeps the settings of a transaction that rolls back. */
  #rollBack(): void {
    if (this.#transaction !== undefined && this.#sql === POSTGRES) this.tenant = this.#transaction.tenant
    this.#transaction = undefined
  }

  #set(sql: string): boolean {
    const repeated = REPEATS.exec(sql)?.[1]
    const value = repeated === undefined ? SETS.exec(sql)?.[1] : Buffer.from(repeated, 'hex').toString()
    if (value !== undefined) this.tenant = value === 'NULL' ? undefined : value
    return value !== undefined
  }

  /** Answers readsplit's questions about the session. */
  #report(sql: string): Rows {
    const { tenant } = this
    if (sql.includes('pg_settings'))
      return sql.includes('"app.tenant"') ? [{ name: 'app.tenant', value: tenant && hex(tenant) }] : []
    if (sql.includes('HEX(DATABASE())')) return [{ db: '' }]
    if (sql.includes('HEX(@`tenant`)'))
      return [{ v0: tenant && `${Number(tenant).toString(16)} ${hex(tenant)} binary binary` }]
    if (/SHOW (SESSION|GLOBAL) VARIABLES/.test(sql)) return [{ Variable_name: 'autocommit', Value: 'ON' }]
    throw new Error(`The model server does not know: ${sql}`)
  }
}
