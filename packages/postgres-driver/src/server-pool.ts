import { callbackify, promisify } from 'node:util'
import {
  breakSocket,
  failedToConnect,
  type PoolDriver,
  type PoolPlan,
  type PoolSource,
  type ProbeConnection,
  ServerPool,
  turnedAway,
  type Urgency,
} from '@readsplit/core/connections'
import { copyOfConfig, locationOf, type PgConfig, withStartUpOption } from './config.ts'
import { openProbe, plainQuery } from './probe.ts'
import type { PgClient, PgClientClass, PgHooks, PgPool } from './types.ts'

// A start-up option, not a SET: behind a transaction pooler, a SET would stay on a connection that others then get.
const READ_ONLY = '-c default_transaction_read_only=on'

/** How PgBouncer and RDS Proxy turn start-up options down. */
const OPTIONS_REFUSED = /unsupported (options )?startup parameter|support command-line options/i

export const PG: PoolDriver<PgClient> = {
  name: 'pg',
  dialect: 'postgres',
  events: ['connect', 'acquire', 'release', 'remove'],
  methods: ['connect', 'query'],
  privateNames: ['Client', '_clients', '_idle', '_pendingQueue', '_remove'],
  resets: [],
  isRefusal: (error) => (error as { severity?: string } | undefined)?.severity === 'ERROR',
  discard: (client) => breakSocket((client as PgClient).connection?.stream),
  query: plainQuery,
}

export class PgServerPool extends ServerPool<PgPool, PgClient, PgConfig> {
  /** For a pool whose user rewrites the driver's errors, and so would lose the mark that one was raised while connecting. */
  wrapsConnectErrors = false
  /** For each class that `instrument` has made, the class that it extends. */
  readonly #plainClients = new WeakMap<PgClientClass, PgClientClass>()
  #refusesOptions = false

  constructor(plan: PoolPlan, source: PoolSource<PgPool, PgConfig>) {
    super(PG, plan, source)
  }

  parts(): ReturnType<ServerPool['parts']> {
    const config = this.source.config()
    return config && { ...locationOf(config), size: config.max as number | undefined }
  }

  /** A pool that is never used holds nothing, and knows which class of client its config asks for. */
  openProbe(): ProbeConnection {
    return this.probeLike(this.source.create?.(this.source.config() as PgConfig) as PgPool)
  }

  /** A replica gets no read before it has passed a probe, so it is here that a pooler's refusal is met. */
  probeLike(pool: PgPool): ProbeConnection {
    this.examine(pool)
    const Client = this.#plainClients.get(pool.Client) ?? pool.Client
    const open = (): ProbeConnection =>
      openProbe({ Client, options: this.#configured(pool.options) }, (client) => this.#signIn(client))
    let connection = open()
    let mayRetry = this.plan.readOnlySessions && !this.#refusesOptions
    const query: ProbeConnection['query'] = (sql) => {
      const using = connection
      return using.query(sql).catch((error) => {
        if (!OPTIONS_REFUSED.test(String(error.message)) || (using === connection && !mayRetry)) throw error
        this.#refusesOptions = true
        if (using === connection) {
          using.close()
          connection = open()
          mayRetry = false
        }
        return query(sql)
      })
    }
    const close = (): void => {
      mayRetry = false
      connection.close()
    }
    return { query, close }
  }

  protected instrument(pool: PgPool): void {
    const { Client: Plain } = pool
    const open = this.#open.bind(this)
    const configured = this.#configured.bind(this)
    // The pool lends a client only once its `connect` has called back.
    class Client extends Plain {
      constructor(config: PgConfig) {
        super(configured(config))
      }

      override connect(done?: (error?: unknown) => void): Promise<unknown> {
        const opening = open(this, (connected) => super.connect(connected)).then(() => this)
        return done === undefined ? opening : opening.then(() => done(), done)
      }
    }
    pool.Client = Object.defineProperty(Client, 'name', { value: Plain.name })
    this.#plainClients.set(Client, Plain)
    const { onConnect, verify } = pool.options as PgHooks
    if (this.plan.role === 'replica')
      Object.assign<object, PgHooks>(pool.options, {
        onConnect: onConnect && ((client) => this.#hook(client, () => onConnect(client))),
        verify: verify && callbackify((client: PgClient) => this.#hook(client, () => promisify(verify)(client))),
      })
    // An application's pool may have been in use for a while.
    for (const client of pool._clients ?? []) this.track(client, client.connection?.stream)
    if (this.plan.prepareConnection !== undefined) this.dropRetired(pool, 'when-idle')
    for (const { client } of pool._idle ?? []) void this.check(client)
  }

  protected dropRetired(pool: PgPool, urgency: Urgency): void {
    // The pool ends a lent client as it comes back if its lifetime is over, so all are marked in that way.
    for (const client of pool._clients ?? []) pool._expired?.add(client)
    for (const { client } of [...(pool._idle ?? [])]) pool._remove?.(client)
    const waiters = urgency === 'with-waiters' ? (pool._pendingQueue?.splice(0) ?? []) : []
    for (const waiter of waiters) process.nextTick(() => waiter.callback(turnedAway(), undefined, () => {}))
  }

  protected end(pool: PgPool): Promise<void> {
    return pool.end()
  }

  #configured(config: PgConfig): PgConfig {
    const isReadOnly = this.plan.readOnlySessions && !this.#refusesOptions
    return isReadOnly ? { ...copyOfConfig(config), ...withStartUpOption(config, READ_ONLY) } : config
  }

  #signIn(client: PgClient): Promise<unknown> | undefined {
    if (this.plan.credentials === undefined) return undefined
    return new Promise((resolve, reject) => {
      // That is how the pool's time limit, or a probe's, ends a connection that is being opened.
      client.connection?.stream?.once('close', () =>
        reject(new Error('Connection terminated while credentials were awaited')),
      )
      this.credentials().then((given) => {
        resolve(Object.assign(client, given))
        Object.assign(client.connectionParameters ?? {}, given)
      }, reject)
    })
  }

  /** Set-up that was written for a primary may write, and hide that a replica refused it. The tenant would then be missing. */
  async #hook(client: PgClient, setUp: () => unknown): Promise<void> {
    let refusal: unknown
    const note = (error: unknown): unknown => (refusal ??= PG.isRefusal(error) ? error : undefined)
    if (this.plan.role === 'replica') client.connection?.on?.('errorMessage', note)
    try {
      await setUp()
    } finally {
      client.connection?.off?.('errorMessage', note)
      if (refusal !== undefined) this.inherited?.fail(client, refusal)
    }
    if (refusal !== undefined) throw refusal
  }

  async #open(client: PgClient, connect: (done: (error?: unknown) => void) => void): Promise<void> {
    this.track(client, client.connection?.stream)
    try {
      if (this.plan.credentials !== undefined) await this.#signIn(client)
      await this.#hook(client, promisify(connect))
      this.track(client, client.connection?.stream)
      await this.setUp(client)
    } catch (cause) {
      PG.discard(client)
      throw failedToConnect(this.wrapsConnectErrors ? new Error('No connection to the replica', { cause }) : cause)
    }
  }
}
