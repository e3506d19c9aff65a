// `@readsplit/core/connections`: what the pools and URLs of all drivers have in common.

export type { PoolPlan, ProbeConnection, Urgency } from '../connections/endpoint.ts'
export {
  type EventfulPool,
  listenersOfApplication,
  markAsOurs,
  withoutOwnWrapper,
} from '../connections/inherited-set-up.ts'
export { whyUnsupported } from '../connections/private-names.ts'
export { type PoolDriver, type PoolSource, ServerPool } from '../connections/server-pool.ts'
export { breakSocket, type Socket, Sockets } from '../connections/sockets.ts'
export { isRefusedWrite, watchStatements } from '../connections/statement-errors.ts'
export {
  addressAt,
  checkUrl,
  decoded,
  dialectOfUrl,
  isSplitInPassword,
  stated,
  type UrlParts,
} from '../connections/urls.ts'
export { type DriverError, failedToConnect, isConnectError, lostError, turnedAway } from '../servers/failure.ts'
export type { Query, Row } from '../servers/server.ts'
