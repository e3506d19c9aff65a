// `@readsplit/core/pooling`: what the routing pools of all drivers have in common.
export { ClientLimit } from '../pooling/client-limit.ts'
export type { Done, DriverConnection, Job, Send, Server } from '../pooling/driver.ts'
export { RoutedClient } from '../pooling/routed-client.ts'
export { poolRouter, poolSettings, serverGiven, staysPlain } from '../pooling/set-up.ts'
