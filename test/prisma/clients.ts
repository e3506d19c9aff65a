import { withRequest } from 'readsplit'
import { readReplicas } from 'readsplit/prisma'
import type { Stage } from '../support/matrix'
import { PATIENT } from '../support/patience'
import { plainPrisma } from '../support/prisma'
import { registerPrisma } from '../support/register'

/** Makes clients on the stage's cluster that are disconnected after the test. */
export function clientsOn(stage: Stage) {
  const closing = (client: any): any => {
    stage.defer(registerPrisma(client, stage.dialect))
    return client
  }
  const plain = (options?: object, url = stage.cluster.primary.url) => closing(plainPrisma(url, options))
  const replicaUrls = () => stage.cluster.replicas.map(({ url }) => url)
  const routed = (options: object = {}, base = plain()) =>
    closing(base.$extends(readReplicas({ ...PATIENT, replicas: replicaUrls(), ...options })))
  const roleOn = (client: any, args?: object) =>
    stage.roleOf(client.server.findFirstOrThrow(args).then(({ port }: any) => port))
  /** Where a read goes after `work`, in a request of their own. */
  const roleAfter = (client: any, work: () => unknown) =>
    withRequest(async () => {
      await work()
      return roleOn(client)
    })
  return { closing, plain, replicaUrls, routed, roleOn, roleAfter }
}

/** A query extension that notes each operation it sees. */
export function noting(seen: string[], label = '') {
  return {
    query: {
      $allOperations({ operation, args, query }: any) {
        seen.push(label + operation)
        return query(args)
      },
    },
  }
}

export const shouting = {
  result: { user: { loud: { needs: { email: true }, compute: ({ email }: any) => email.toUpperCase() } } },
}
