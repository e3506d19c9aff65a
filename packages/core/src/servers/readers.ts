import type { Role } from '../options/options.ts'
import type { Settings } from '../options/settings.ts'
import { Heartbeat } from './heartbeat.ts'
import { mysqlHeartbeat } from './heartbeat-mysql.ts'
import { postgresHeartbeat } from './heartbeat-postgres.ts'
import { postgres } from './postgres.ts'
import { SeenBeats } from './seen-beats.ts'
import type { Reader, Server } from './server.ts'

type ProbeSettings = Pick<Settings, 'positions' | 'readOnly' | 'probeTimeoutMs'>

/** How a node in that role is probed under these settings. All nodes of one database share `seenBeats`. */
export function readerFor(
  server: Server,
  role: Role,
  { positions, readOnly, probeTimeoutMs }: ProbeSettings,
  seenBeats = new SeenBeats(),
): Reader {
  if (positions !== 'heartbeat') return server.reader(role)
  const table = server === postgres ? postgresHeartbeat : mysqlHeartbeat
  const onPrimary = readOnly === undefined ? 'raise' : 'read'
  // A lock on the row must not make the primary look dead.
  const lockTimeoutMs = Math.min(60_000, Math.ceil(probeTimeoutMs / 2))
  const heartbeat = new Heartbeat(server, table, role === 'primary' ? onPrimary : 'follow', lockTimeoutMs, seenBeats)
  return (query, idle) => heartbeat.read(query, idle)
}
