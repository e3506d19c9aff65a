// Joins core's routing pool to the model lender and driver, as a driver's package does. No other file uses it.
import { ClientLimit, RoutedClient, type Server } from '../../packages/core/src/entries/pooling.ts'
import type { Router } from '../../packages/core/src/routing/seam.ts'
import type { Operation, PoolOptions, Send } from './history.ts'
import type { ModelDriver } from './model/driver.ts'
import { Lender, type Lent } from './model/lender.ts'

export interface PoolClient extends Lent {
  /** What its borrowers have set, by database. */
  tenants: Record<string, string>
  query(sql: string, operation: Operation | undefined): Promise<Send | undefined>
}

export function routingPool(router: Router<Server<ModelDriver>>, options: PoolOptions): Lender<PoolClient> {
  const lender = new Lender(router.clock, options, createClient)
  const limit = new ClientLimit(lender)

  function createClient(): PoolClient {
    const routed = new RoutedClient(router, { adopt() {}, lose: () => lender.lose(client) }, limit)
    const client: PoolClient = {
      tenants: {},
      lend: () => routed.lend(),
      release: () => routed.release(),
      end() {
        void routed.close()
        limit.admitWaiting()
      },
      query: (sql, operation) =>
        new Promise((resolve, reject) =>
          routed.submit<Send | undefined>({
            sql,
            statement: router.classify(sql),
            send: (driver, done) => void driver.run(sql, operation).then((send) => done(undefined, send), done),
            finish: (error, send) => (error ? reject(error) : resolve(send)),
          }),
        ),
    }
    return client
  }

  return lender
}
