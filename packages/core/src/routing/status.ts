import type { Node } from '../connections/node.ts'
import { ReadsplitError } from '../errors.ts'
import type { DatabaseStatus, NodeStatus } from '../observe/status.ts'
import type { Database } from './database.ts'

function nodeStatus({ monitor }: Database, node: Node): NodeStatus {
  const { state, reading, fault } = monitor.factsOf(node)
  return {
    name: node.name,
    address: node.endpoint.address,
    state,
    position: state === 'promoted' ? monitor.watches.of(node)?.lastPosition : reading?.position?.text,
    inFlight: node.inFlight,
    counts: { ...node.counts },
    lastError: fault && { ...fault, at: monitor.watches.dateOf(fault) },
  }
}

export function databaseStatus(database: Database): DatabaseStatus {
  return {
    ...(database.waits && { waits: database.waits }),
    primary: nodeStatus(database, database.primary),
    ...(database.monitor.topology.leadership.noPrimary && { noPrimary: database.monitor.watches.whyNoPrimary }),
    replicas: database.replicas.map((node) => {
      return { ...nodeStatus(database, node), weight: node.weight, lagMs: database.monitor.factsOf(node).lagMs }
    }),
  }
}

export function noReplica({ replicas, monitor }: Database): ReadsplitError {
  const states = replicas.map((node) => {
    const { state, lagMs, fault } = monitor.factsOf(node)
    if (state === 'lagging') return `${node.title} is lagging by at least ${lagMs} ms`
    if (state === 'healthy') return `${node.title} is healthy but could not take this read`
    return `${node.title} is ${state}${fault === undefined ? '' : ` (${fault.message})`}`
  })
  return new ReadsplitError(
    'READSPLIT_NO_REPLICA',
    `No replica is available and fallback is 'error': ${states.join('; ')}. Restore one, or set fallback: 'primary'.`,
  )
}
