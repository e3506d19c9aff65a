import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import pg from 'pg'
import { type Account, ADMIN, APP, DATABASE } from '../accounts'
import type { Engine } from '../engine'
import { handOver } from '../system/commands'
import type { Runtime } from '../system/runtime'
import type { Row } from '../types'
import { waitFor } from '../wait-for'

// WAL that no commit has flushed (an asynchronous commit, a rollback, page pruning) can go unsent for many seconds, so
// a flushed message pushes it out. Nothing is written when only a page header lies between the two positions.
const POSITION_SQL = `
  SELECT CASE
    WHEN inserted <= flushed OR ((flushed - '0/0') % 8192 = 0 AND inserted - flushed IN (24, 40)) THEN flushed
    ELSE pg_logical_emit_message(false, 'sync', '', true)
  END::text AS value
  FROM pg_current_wal_flush_lsn() flushed, pg_current_wal_insert_lsn() inserted`

const TERMINATE_SQL = 'SELECT pid, pg_terminate_backend(pid) FROM pg_stat_activity WHERE usename = $1'

const IDLE_TRANSACTIONS_SQL = `
  SELECT array(
    SELECT format('session %s (%s)', pid, query) FROM pg_stat_activity
    WHERE usename = $1 AND state LIKE 'idle in transaction%'
  ) AS value`

const DETACHED_SQL = `
  SELECT wait_event = 'RecoveryRetrieveRetryInterval' AND NOT EXISTS (SELECT FROM pg_stat_wal_receiver) AS value
  FROM pg_stat_activity WHERE backend_type = 'startup'`

export class PostgresEngine implements Engine {
  readonly dialect = 'postgres'
  readonly runtime: Runtime
  readonly #port: number
  // Each connection forks a backend, which is too slow to poll with.
  readonly #control: pg.Pool

  constructor(port: number, runtime: Runtime) {
    this.#port = port
    this.runtime = runtime
    this.#control = new pg.Pool({ ...this.#configOf(ADMIN), allowExitOnIdle: true })
    // The pool drops a connection that is lost while idle.
    this.#control.on('error', () => {})
  }

  async query(account: Account, sql: string, params?: unknown[]): Promise<Row[]> {
    const client = new pg.Client(this.#configOf(account))
    // A lost connection also rejects the query.
    client.on('error', () => {})
    try {
      await client.connect()
      const results = [await client.query(sql, params)].flat()
      return results.findLast(({ fields }) => fields.length > 0)?.rows ?? []
    } finally {
      await client.end()
    }
  }

  async pause(): Promise<void> {
    await this.#value('SELECT pg_wal_replay_pause()')
    const stopped = () => this.#value("SELECT pg_get_wal_replay_pause_state() = 'paused' AS value")
    await waitFor(stopped, `replay to pause on port ${this.#port}`)
  }

  async resume(): Promise<void> {
    await this.#value('SELECT pg_wal_replay_resume()')
  }

  isPaused(): Promise<boolean> {
    return this.#value('SELECT pg_is_wal_replay_paused() AS value')
  }

  async position(): Promise<string> {
    const replayed = await this.#value('SELECT pg_last_wal_replay_lsn()::text AS value WHERE pg_is_in_recovery()')
    return replayed ?? this.#value(POSITION_SQL)
  }

  hasReached(position: string): Promise<boolean> {
    return this.#value('SELECT pg_last_wal_replay_lsn() >= $1 AS value', [position])
  }

  async terminateConnections(): Promise<void> {
    const pids = (await this.query(ADMIN, TERMINATE_SQL, [APP.user])).map(({ pid }) => pid)
    const gone = () => this.#value('SELECT count(*) = 0 AS value FROM pg_stat_activity WHERE pid = ANY($1)', [pids])
    await waitFor(gone, `connections to end on port ${this.#port}`)
  }

  idleTransactions(): Promise<string[]> {
    return this.#value(IDLE_TRANSACTIONS_SQL, [APP.user])
  }

  shutdown(): Promise<void> {
    return this.runtime.shutdown()
  }

  async promote(): Promise<void> {
    if (!(await this.#value('SELECT pg_promote() AS value'))) {
      throw new Error(`The replica on port ${this.#port} was not promoted:\n${this.runtime.log()}`)
    }
  }

  async setReadOnly(readOnly: boolean): Promise<void> {
    await this.#value(`ALTER SYSTEM SET default_transaction_read_only = ${readOnly}`)
    await this.#value('SELECT pg_reload_conf()')
    const sql = "SELECT current_setting('transaction_read_only')::boolean AS value"
    await waitFor(async () => (await this.query(APP, sql))[0]?.value === readOnly, `port ${this.#port} to reload`)
  }

  async demote(): Promise<void> {
    const signal = join(await this.#value("SELECT current_setting('data_directory') AS value"), 'standby.signal')
    await this.shutdown()
    writeFileSync(signal, '')
    handOver(signal)
  }

  async detach(): Promise<void> {
    await this.#value("ALTER SYSTEM SET primary_conninfo = ''")
    await this.#value('SELECT pg_reload_conf()')
    await waitFor(() => this.#value(DETACHED_SQL), `port ${this.#port} to replay what it has`)
  }

  async follow(port: number): Promise<void> {
    if (!(await this.#value('SELECT pg_is_in_recovery() AS value'))) {
      throw new Error(`The server on port ${this.#port} is a primary, and only a replica can follow another server.`)
    }
    const source = `host=127.0.0.1 port=${port} user=${ADMIN.user} password=${ADMIN.password}`
    await this.#value(`ALTER SYSTEM SET primary_conninfo = '${source}'`)
    await this.#value('SELECT pg_reload_conf()')
    const connected = () => this.#value('SELECT sender_port = $1 AS value FROM pg_stat_wal_receiver', [port])
    await waitFor(connected, `port ${this.#port} to follow port ${port}`)
  }

  async #value(sql: string, params?: unknown[]): Promise<any> {
    const rows = await this.#control.query(sql, params).then(
      (result) => result.rows,
      // The pooled connection may have just been ended, by a test or by a recovery conflict.
      () => this.query(ADMIN, sql, params),
    )
    return rows[0]?.value
  }

  #configOf(account: Account): pg.ClientConfig {
    const address = { host: '127.0.0.1', port: this.#port, database: DATABASE }
    return { ...account, ...address, ssl: false, connectionTimeoutMillis: 20_000 }
  }
}
