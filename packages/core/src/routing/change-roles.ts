import type { Endpoint } from '../connections/endpoint.ts'
import type { Node } from '../connections/node.ts'
import type { Role } from '../options/options.ts'

/** Gives two nodes each other's role. Both keep their earlier endpoints, for when the roles change back. */
export function changeRoles<Client>(
  former: Node<Client>,
  successor: Node<Client>,
  endpointAs: (node: Node<Client>, role: Role) => Endpoint<Client>,
): void {
  const become = (node: Node<Client>, role: Role): void => {
    const next = node.spare ?? endpointAs(node, role)
    node.spare = node.endpoint
    node.endpoint = next
  }
  // A transaction that is still open there must not commit.
  former.endpoint.retire?.('with-waiters')
  become(former, 'replica')
  successor.endpoint.retire?.('when-idle')
  become(successor, 'primary')
  // A pool that keeps itself filled may have connected while the address led elsewhere.
  successor.endpoint.retire?.('when-idle')
}
