import { expect, test } from 'vitest'
import { readingWithoutPosition } from '../../src/servers/server.ts'
import { topologyOf } from '../../src/topology/topology.ts'
import { update } from '../../src/topology/update.ts'

test.each([
  ['08P01', 'no more connections allowed (max_client_conn)', true],
  ['08P01', 'client connections exceeded (max_user_client_connections)', true],
  ['08P01', 'server login has been failing, cached error: sorry, too many clients already (server_login_retry)', true],
  ['XX000', 'Max client connections reached', true],
  ['XX000', '(EMAXCONNSESSION) max clients reached in session mode', true],
  [undefined, 'FATAL:  remaining connection slots are reserved for roles with the SUPERUSER attribute', true],
  ['53300', 'zu viele Verbindungen', true],
  ['1226', "User 'app' has exceeded the 'max_user_connections' resource", true],
  ['ER_CANT_CREATE_THREAD', "Can't create a new thread", true],
  ['08P01', 'server login has been failing, try again later (server_login_retry)', false],
  ['08P01', 'server conn crashed?', false],
  ['57P03', 'the database system is shutting down', false],
])('after a probe fails with %s "%s", the primary still takes writes: %s', (code, message, takesWrites) => {
  const reading = { ...readingWithoutPosition('it has none'), identity: 'one', writable: true }
  let topology = topologyOf(0, { positions: true, failover: true, maxLagMs: 5000, cycleMs: 2000 })
  for (const at of [10, 20]) topology = update(topology, { type: 'answered', node: 0, reading, askedAt: at, at })
  topology = update(topology, { type: 'failed', node: 0, state: 'down', fault: { code, message }, probedAt: 30 })
  expect(topology.leadership.noPrimary === undefined).toBe(takesWrites)
})
