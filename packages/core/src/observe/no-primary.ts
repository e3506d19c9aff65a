import { factsOf, type NodeId, type Topology } from '../topology/topology.ts'

/** Why no server takes writes, and what to do about it. */
export function describeNoPrimary(topology: Topology, titleOf: (node: NodeId) => string): string {
  const { cause = 'asking', nodes = [] } = topology.leadership.noPrimary ?? {}
  const named = nodes.map(titleOf).join(' and ')
  if (cause === 'several') return `${named} are writable, so none of them is chosen. Make all but one read-only.`
  if (cause === 'behind') {
    return (
      `${named} ${nodes.length > 1 ? 'are' : 'is'} writable, but another server has a later timeline or further ` +
      'transactions. Promote that one, or rebuild or remove it.'
    )
  }
  if (cause === 'unproven') {
    return `${named} is writable, but no position shows that it took over. Turn on GTIDs, or set positions: 'heartbeat'.`
  }
  const { isUnreachable, isRefusing, fault, reading } = factsOf(topology, topology.primary)
  if (!isUnreachable && reading?.writable !== false) return 'not every server has said yet whether it is writable.'
  if (isRefusing) return `${titleOf(topology.primary)} cannot be used (${fault?.message}). Check its URL and password.`
  const trouble = isUnreachable ? `does not answer (${fault?.message})` : 'is read-only'
  return `${titleOf(topology.primary)} ${trouble}, and no other server has taken over. Restore it, or promote a replica.`
}
