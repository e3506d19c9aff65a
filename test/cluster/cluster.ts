import type { Provider } from './engine'
import { ManagedServer } from './managed-server'
import { dockerProvider } from './mysql/docker'
import { localProvider } from './mysql/local-provider'
import { installMariadb } from './mysql/mariadb'
import { installMysql } from './mysql/mysql'
import { postgresProvider } from './postgres/provider'
import { reservePort } from './system/ports'
import type { Cluster, ClusterOptions, Server, ServerKind } from './types'

export async function startCluster(kind: ServerKind, options: ClusterOptions = {}): Promise<Cluster> {
  const provider = await providerOf(kind, options)
  const servers: ManagedServer[] = []

  async function stop() {
    await Promise.all(servers.map((server) => server.remove()))
    await provider.close?.()
  }

  async function add(index: number) {
    const reserved = await reservePort()
    const server = new ManagedServer(await provider.create(reserved.port, index ? 'replica' : 'primary'), reserved)
    servers[index] = server
    await server.revive()
  }

  function eachReplica(action: (replica: ManagedServer) => Promise<void>) {
    return settle(servers.map(async (server) => (await server.isLiveReplica()) && action(server)))
  }

  const sync = () => eachReplica((replica) => replica.catchUp())
  const pause = () => eachReplica((replica) => replica.pause())
  const resume = () => eachReplica((replica) => replica.resume())

  async function heal() {
    await settle(servers.map((server) => server.revive()))
    await resume()
    await sync()
  }

  async function liveReplicas() {
    const live = await Promise.all(servers.map((server) => server.isLiveReplica()))
    return servers.filter((_, index) => live[index])
  }

  async function takeOver(successor: Server) {
    const at = performance.now()
    await successor.promote()
    await eachReplica((replica) => replica.follow(successor))
    return at
  }

  async function switchOver(from: Server, to: Server) {
    await sync()
    await from.demote()
    // PostgreSQL has sent everything by the time it has shut down.
    if (kind !== 'postgres') await sync()
    const at = await takeOver(to)
    await (from as ManagedServer).revive()
    await from.follow(to)
    return at
  }

  async function failOver(beforePromotion?: (successor: Server) => Promise<void>) {
    const candidates = await liveReplicas()
    await settle(candidates.map((replica) => replica.detach()))
    let promoted = candidates[0]!
    for (const other of candidates.slice(1)) if (await promoted.isBehind(other)) promoted = other
    await beforePromotion?.(promoted)
    return { promoted, at: await takeOver(promoted) }
  }

  try {
    await settle(Array.from({ length: 1 + (options.replicas ?? 2) }, (_, index) => add(index)))
    const [primary, ...replicas] = servers as [ManagedServer, ...ManagedServer[]]
    await settle(replicas.map((replica) => replica.follow(primary)))
    await sync()
    const dialect = kind === 'postgres' ? 'postgres' : 'mysql'
    return { kind, dialect, primary, replicas, sync, pause, resume, heal, switchOver, failOver, stop }
  } catch (error) {
    await stop()
    throw error
  }
}

async function providerOf(kind: ServerKind, { positions = true, settings = {} }: ClusterOptions): Promise<Provider> {
  if (!positions && kind !== 'mysql') throw new Error(`${kind} always has positions. Use 'mysql' to go without.`)
  switch (kind) {
    case 'postgres':
      return postgresProvider(settings)
    case 'mariadb':
      return localProvider(await installMariadb(), settings)
    case 'mysql':
      if (process.env.READSPLIT_TEST_DOCKER === '1') return dockerProvider(positions, settings)
      return localProvider(await installMysql(positions), settings)
    default:
      throw new Error(`Unknown server kind ${kind}. Use 'postgres', 'mariadb' or 'mysql'.`)
  }
}

/** Like `Promise.all`, but nothing is still under way when it rejects. */
async function settle(work: Promise<unknown>[]): Promise<void> {
  await Promise.allSettled(work)
  await Promise.all(work)
}
