// `@readsplit/core/pooling`: what the routing pools of all drivers have in common.
export { ClientLimit } from '../pooling/client-limit.ts'
export type { Done, DriverConnection, Ending, Job, Send, Server } from '../pooling/driver.ts'
export { RoutedClient } from '../pooling/routed-client.ts'
export { poolRouter, serverGiven, staysPlain } from '../pooling/set-up.ts'
