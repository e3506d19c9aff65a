import type { ProbeConnection, Query } from '@readsplit/core/connections'
import {
  describeProbeError,
  type Reading,
  readerFor,
  SERVERS,
  SYSTEM_CLOCK,
  settlesWithin,
} from '@readsplit/core/servers'
import type { Dialect, Role } from 'readsplit'
import type { Target } from './drivers.ts'
import { inspectMysql } from './mysql.ts'
import { inspectPostgres } from './postgres.ts'
import { error, type Findings, type NodeReport } from './report.ts'

/** The examination of one server, in which every wait is bounded. */
export class ServerCheck {
  readonly report: NodeReport
  /** The first one. Absent if the server could not be reached. */
  reading: Reading | undefined
  findings: Findings | undefined
  readonly #dialect: Dialect
  readonly #target: Target
  readonly #timeoutMs: number
  readonly #positions: true | 'heartbeat'
  readonly #connections: ProbeConnection[] = []
  #read: (() => Promise<Reading>) | undefined

  constructor(name: string, role: Role, target: Target, dialect: Dialect, timeoutMs: number, heartbeat = false) {
    this.#positions = heartbeat ? 'heartbeat' : true
    this.#dialect = dialect
    this.#target = target
    this.#timeoutMs = timeoutMs
    this.report = {
      name,
      role,
      address: target.address,
      reachable: false,
      version: null,
      followsPrimary: null,
      lagMs: null,
      caughtUp: null,
      positions: null,
      writeProtection: {},
      problems: [],
    }
  }

  async begin(): Promise<void> {
    const { report } = this
    await this.guarded(async () => {
      const query = this.#open()
      const settings = { positions: this.#positions, readOnly: undefined, probeTimeoutMs: this.#timeoutMs }
      const reader = readerFor(SERVERS[this.#dialect], report.role, settings)
      // An idle probe raises no beat.
      this.#read = () => reader(query, true)
      const reading = await this.#read()
      const inspect = this.#dialect === 'postgres' ? inspectPostgres : inspectMysql
      this.findings = await inspect(query, report.role, this.#positions === 'heartbeat')
      this.reading = reading
      report.reachable = true
      report.version = this.findings.version
      report.writeProtection = this.findings.writeProtection
      report.positions = reading.position !== undefined
    })
  }

  async readAgain(): Promise<Reading> {
    return (this.#read as () => Promise<Reading>)()
  }

  /** Whether further connections to its address reach other servers. */
  async isBalanced(): Promise<boolean> {
    const other = async (): Promise<Reading> => SERVERS[this.#dialect].reader(this.report.role)(this.#open())
    const readings = await Promise.allSettled([other(), other(), other()])
    return readings.some((result) => result.status === 'fulfilled' && result.value.identity !== this.reading?.identity)
  }

  /** Reports a failure of `work` as this server's. */
  async guarded(work: () => Promise<void>): Promise<void> {
    try {
      await work()
    } catch (cause) {
      const { message, passing } = describeProbeError(cause, SERVERS[this.#dialect])
      const fix = passing
        ? 'Check that the server is running, and the host and port in its URL.'
        : 'Check the user, password, database and TLS settings in its URL.'
      this.report.reachable = !passing
      this.report.problems.push(error(passing ? 'unreachable' : 'rejected', `It cannot be used: ${message}.`, fix))
    }
  }

  end(): void {
    for (const connection of this.#connections) connection.close()
  }

  #open(): Query {
    const connection = this.#target.open()
    this.#connections.push(connection)
    return (sql) => this.#bounded(connection.query(sql))
  }

  async #bounded<T>(work: Promise<T>): Promise<T> {
    if (await settlesWithin(SYSTEM_CLOCK, work, this.#timeoutMs)) return work
    throw Object.assign(new Error(`no answer in ${this.#timeoutMs} ms`), { code: 'ETIMEDOUT' })
  }
}
