import type { Endpoint, PoolPlan } from '../connections/endpoint.ts'
import type { Given } from '../options/settings.ts'
import type { Integration } from './seam.ts'

/** How a client that describes its servers by a driver's or an ORM's settings gets from one server's to another's. */
export interface ConfigRules<Client, Config> {
  /** The main primary's, as they are now. */
  main(): Config
  /** Those of a server that the user gave, with what it leaves out taken from its primary's. */
  derive(given: Given, primary: Config): Config
  /** Those of a promoted replica: its own address, and all else from the primary's. */
  promote(replica: Config, primary: Config): Config
  open(config: () => Config, plan: PoolPlan, isMain: boolean): Endpoint<Client>
}

export function configuredServers<Client, Config>(
  rules: ConfigRules<Client, Config>,
): Pick<Integration<Client>, 'primary' | 'endpoint' | 'inOtherRole'> {
  const configs = new WeakMap<Endpoint<Client>, () => Config>()
  const configOf = (endpoint: Endpoint<Client>): Config => (configs.get(endpoint) as () => Config)()
  const open = (config: () => Config, plan: PoolPlan, isMain = false): Endpoint<Client> => {
    const endpoint = rules.open(config, plan, isMain)
    configs.set(endpoint, config)
    return endpoint
  }
  return {
    primary: (plan) => open(rules.main, plan, true),
    endpoint: (given, plan, primary) => open(() => rules.derive(given, configOf(primary)), plan),
    inOtherRole: (endpoint, plan, primary) =>
      open(
        () => (endpoint === primary ? configOf(primary) : rules.promote(configOf(endpoint), configOf(primary))),
        plan,
      ),
  }
}
