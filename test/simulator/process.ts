import type { PoolPlan } from '../../packages/core/src/connections/endpoint.ts'
import { checkOptions } from '../../packages/core/src/options/settings.ts'
import { createRouter } from '../../packages/core/src/routing/router.ts'
import type { Integration, Router } from '../../packages/core/src/routing/seam.ts'
import { RequestState } from '../../packages/core/src/scope/request-state.ts'
import { EMPTY_SCOPE } from '../../packages/core/src/scope/scope.ts'
import type { Clock } from '../../packages/core/src/time.ts'
import { Caller } from './caller.ts'
import { isReadOnlyDeployment, type Token } from './history.ts'
import type { Address, Cluster } from './model/cluster.ts'
import { ModelEndpoint } from './model/endpoint.ts'
import type { Lender } from './model/lender.ts'
import { type PoolClient, routingPool } from './routing-pool.ts'

const EPOCH = Date.UTC(2030, 0)

/** An address as the router's options give it. */
const urlOf = ({ history: { database } }: Cluster, { name }: Address) =>
  database === 'default' ? name : `${database}/${name}`

function serversOf(cluster: Cluster) {
  return { primary: urlOf(cluster, cluster.primary), replicas: cluster.replicas.map((each) => urlOf(cluster, each)) }
}

/** An application's process: the real router, on model endpoints and a clock of its own. */
export class Process {
  readonly router: Router<ModelEndpoint>
  readonly clock: Clock
  /** The routing pool that all its work goes through, if it has one. */
  readonly pool: Lender<PoolClient> | undefined
  /** Code outside any request. */
  readonly outside: Caller
  readonly requests: RequestState[] = []
  stalledUntil = 0
  readonly #main: Cluster
  #origin: ModelEndpoint | undefined

  constructor(
    readonly id: number,
    readonly clusters: readonly Cluster[],
    skewMs = 0,
  ) {
    const [main, ...others] = clusters as [Cluster, ...Cluster[]]
    const { loop, chance, history } = main
    const origin = chance.below(1e5)
    this.#main = main
    this.clock = {
      now: () => origin + loop.now(),
      date: () => Math.floor(EPOCH + skewMs + loop.now()),
      random: () => chance.next(),
      after: (ms, act) => {
        // Node.js rounds to a millisecond, so a timer can also be a little early.
        const task = loop.after(Math.max(1, Math.ceil(ms)) + chance.between(-0.1, 1), act, this, true)
        return () => (task.act = undefined)
      },
    }
    const integration: Integration<ModelEndpoint> = {
      dialect: history.family === 'postgres' ? 'postgres' : 'mysql',
      primary: (plan) => (this.#origin = new ModelEndpoint(main, main.primary, this, plan)),
      endpoint: ({ value }, plan) => this.#endpointAt(value, plan),
      inOtherRole: (endpoint, plan) => endpoint.client.inRole(plan),
      driverError: (error) => error,
    }
    const settings = checkOptions({
      ...history.options,
      replicas: serversOf(main).replicas,
      databases: Object.fromEntries(others.map((each) => [each.history.database, serversOf(each)])),
      readOnly: isReadOnlyDeployment(history.features, id),
      autoRequestScope: false,
    })
    this.router = createRouter(integration, settings, this.clock)
    this.pool = history.features.pool && routingPool(this.router, history.features.pool)
    this.outside = new Caller(this, main, undefined, EMPTY_SCOPE)
  }

  request(token?: Token): Caller {
    const request = new RequestState(undefined, this.clock.now())
    if (token !== undefined) request.tokens = [token.text]
    const record = { id: this.id * 1000 + this.requests.push(request), beganAt: this.#main.loop.now(), token }
    return new Caller(this, this.#main, record, { ...EMPTY_SCOPE, request })
  }

  /** Blocks its event loop. */
  stall(ms: number): void {
    for (const cluster of this.clusters) cluster.note(`p${this.id} stalls for ${Math.round(ms)} ms`)
    const at = this.#main.loop.now()
    this.stalledUntil = Math.max(this.stalledUntil, at + ms)
    for (const { history } of this.clusters) history.stalls.push({ process: this.id, at, endedAt: this.stalledUntil })
  }

  close(): Promise<void> {
    this.pool?.end()
    return this.router.close(() => this.#origin!.close())
  }

  #endpointAt(url: unknown, plan: PoolPlan): ModelEndpoint {
    for (const cluster of this.clusters) {
      const address = [cluster.primary, ...cluster.replicas].find((each) => urlOf(cluster, each) === url)
      if (address !== undefined) return new ModelEndpoint(cluster, address, this, plan)
    }
    throw new Error(`No model server has the address ${url}.`)
  }
}
