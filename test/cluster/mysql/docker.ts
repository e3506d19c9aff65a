// MySQL 8.4 through testcontainers. This provider has not been run against a Docker engine.
import type { StartedTestContainer } from 'testcontainers'
import { ADMIN } from '../accounts'
import type { Provider } from '../engine'
import type { Runtime } from '../system/runtime'
import { MysqlEngine } from './engine'
import { MYSQL_GTIDS, NEW_WORDS } from './flavor'
import { MYSQL_SERIES } from './mysql'
import { gtidSettings, NATIVE_PASSWORDS, SETUP_SQL, serverSettings, toArgs } from './setup'

const hostOf = (port: number) => `mysql-${port}`

export async function dockerProvider(positions: boolean, settings: Record<string, string>): Promise<Provider> {
  if (MYSQL_SERIES !== '8.4')
    throw new Error(`Docker runs only MySQL 8.4. Unset READSPLIT_TEST_DOCKER to run ${MYSQL_SERIES}.`)
  const { GenericContainer, Network, Wait } = await import('testcontainers')
  const network = await new Network().start()
  const gtids = positions ? MYSQL_GTIDS : undefined
  const flavor = { words: NEW_WORDS, gtids, hostOf, followOptions: ['RETRY_COUNT = 86400'] }
  let closed: Promise<unknown> | undefined

  class LoopbackContainer extends GenericContainer {
    /** The same port inside and out, so that `@@port` names the server and a restart keeps its address. */
    withLoopbackPort(port: number): this {
      this.withExposedPorts({ container: port, host: port })
      this.hostConfig.PortBindings = { [`${port}/tcp`]: [{ HostIp: '127.0.0.1', HostPort: String(port) }] }
      return this
    }
  }

  return {
    async create(port) {
      const container = await new LoopbackContainer('mysql:8.4')
        .withLoopbackPort(port)
        .withNetwork(network)
        .withNetworkAliases(hostOf(port))
        .withEnvironment({ MYSQL_ROOT_PASSWORD: ADMIN.password, MYSQL_INITDB_SKIP_TZINFO: '1' })
        .withCopyContentToContainer([{ content: SETUP_SQL, target: '/docker-entrypoint-initdb.d/setup.sql' }])
        .withCommand(toArgs({ ...serverSettings(port), ...gtidSettings(positions), ...NATIVE_PASSWORDS, ...settings }))
        .withWaitStrategy(Wait.forLogMessage(new RegExp(`ready for connections.*port: ${port}\\b`)))
        .withStartupTimeout(150_000)
        .start()
      return new MysqlEngine(port, await runtimeOf(container), flavor)
    },
    async close() {
      closed ??= network.stop()
      await closed
    },
  }
}

async function runtimeOf(started: StartedTestContainer): Promise<Runtime> {
  const { getContainerRuntimeClient } = await import('testcontainers')
  const container = (await getContainerRuntimeClient()).container.getById(started.getId())
  const isRunning = async () => (await container.inspect()).State.Running
  return {
    isRunning,
    start: () => container.start(),
    shutdown: () => container.stop({ t: 45 }),
    async kill() {
      if (await isRunning()) await container.kill()
      await container.wait()
    },
    freeze: () => container.pause(),
    thaw: () => container.unpause(),
    remove: () => container.remove({ force: true, v: true }),
    log: () => `(run \`docker logs ${started.getId()}\`)`,
  }
}
