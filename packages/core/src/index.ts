export { type ErrorCode, ReadsplitError } from './errors.ts'
export type { EventName, RouterEvents, WarningCode } from './observe/events.ts'
export type { Reason } from './observe/reasons.ts'
export type {
  DatabaseStatus,
  NodeError,
  NodeStatus,
  ReplicaStatus,
  RouterStatus,
  WaitStatus,
} from './observe/status.ts'
export type {
  Candidate,
  Consistency,
  Credentials,
  DatabaseOptions,
  Discover,
  DiscoverFunction,
  DivertedWrite,
  FailoverOptions,
  NewConnection,
  ReadOnlyOptions,
  Role,
  RouterOptions,
  ServerDescription,
  Strategy,
  WritePolicy,
} from './options/options.ts'
export { type MembershipOptions, type RouterHandle, routerOf } from './routing/router-of.ts'
export type { ScopeDecorator } from './scope/decorate.ts'
export { type DecoratorOptions, ReadOnly, UseDatabase, UsePrimary, UseReplica } from './scope/decorators.ts'
export {
  type RequestOptions,
  withConsistency,
  withDatabase,
  withoutPinning,
  withPrimary,
  withReadOnly,
  withReplica,
  withRequest,
} from './scope/with-scope.ts'
export type { FailureKind } from './servers/failure.ts'
export { classify } from './sql/classify.ts'
export type { Dialect, SqlReason } from './sql/statement.ts'
export { getToken } from './tokens/issuer.ts'
export type { ReplicaState } from './topology/topology.ts'
