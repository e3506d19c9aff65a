import { fork } from 'node:child_process'
import { once } from 'node:events'
import type { Cluster } from '../../cluster'
import { basicEnvironment } from '../../cluster/system/environment'
import { reservePort } from '../../cluster/system/ports'
import { watch } from '../../cluster/system/scratch'
import { runNode } from '../../support/child'

function environment({ kind, primary, replicas }: Cluster, port: number, consistency = '') {
  return {
    VENDURE_DISABLE_TELEMETRY: 'true',
    DATABASE_TYPE: kind,
    DATABASE_URL: primary.url,
    DATABASE_REPLICA_URLS: replicas.map(({ url }) => url).join(','),
    PORT: String(port),
    CONSISTENCY: consistency,
  }
}

/** Makes Vendure's tables and two products, whose description is the port of the server that it is read from. */
export async function seed(folder: string, cluster: Cluster) {
  const { port, release } = await reservePort()
  await runNode(['shop.cjs', 'seed'], { cwd: folder, env: environment(cluster, port), timeout: 150_000 })
  release()
  const quoted = (name: string) => (cluster.dialect === 'postgres' ? `"${name}"` : name)
  const kept = ['id', 'createdAt', 'updatedAt', 'languageCode', 'name', 'slug', 'baseId'].map(
    (name) => `t.${quoted(name)}`,
  )
  await cluster.primary.query('ALTER TABLE product_translation RENAME TO product_text')
  await cluster.primary.query(
    `CREATE VIEW product_translation AS SELECT ${kept}, concat(s.port, '') AS description FROM product_text t, answering_server s`,
  )
  await cluster.sync()
}

/** A server and a worker, each in its own process. With no `consistency`, they are plain Vendure. */
export async function openShop(folder: string, cluster: Cluster, consistency?: string) {
  const { port, release } = await reservePort()
  const env = { ...basicEnvironment(), ...environment(cluster, port, consistency) }
  const start = async (role: string) => {
    const child = fork('shop.cjs', [role], { cwd: folder, env, execArgv: [] })
    watch(child)
    const exited = once(child, 'exit').then(([code]) => code)
    const [said] = await Promise.race([once(child, 'message'), exited.then(() => [])])
    if (said !== 'ready') throw new Error(`Vendure's ${role} did not start`)
    return () => {
      child.disconnect()
      return exited
    }
  }
  const stops = await Promise.all(['server', 'worker'].map(start))
  return {
    /** A client that keeps Vendure's session token, and nothing of readsplit's. Gives the first field, or the error's code. */
    visitor(api: 'shop' | 'admin') {
      let token: string | null = null
      return async (query: string): Promise<any> => {
        const response = await fetch(`http://127.0.0.1:${port}/${api}-api`, {
          method: 'POST',
          headers: { 'content-type': 'application/json', ...(token && { authorization: `Bearer ${token}` }) },
          body: JSON.stringify({ query }),
        })
        token = response.headers.get('vendure-auth-token') || token
        const { data, errors } = (await response.json()) as any
        return errors ? errors[0].extensions.code : Object.values(data)[0]
      }
    },
    /** Resolves with the exit codes. */
    close: () => Promise.all(stops.map((stop) => stop())).finally(release),
  }
}

export type Shop = Awaited<ReturnType<typeof openShop>>
