import type { Commit } from '../history.ts'
import { type Answerer, type Columns, selecting } from './columns.ts'

const lsn = ({ offset }: Commit) => `0/${offset.toString(16).toUpperCase()}`

const COLUMNS: Columns = {
  identity: ({ id, starts }) => `${5000 + id}@${starts}`,
  standby: ({ source }) => String(source !== undefined),
  name: () => 'app',
  position: ({ head }) => lsn(head),
  flushed: (server) => (server.source === undefined ? lsn(server.flushed) : null),
  inserted: ({ source, head }) => (source === undefined ? lsn(head) : null),
  replayed: (server) => lsn(server.source === undefined ? server.replayed : server.head),
  timeline: ({ source, timeline }) => (source === undefined ? timeline.toString(16).padStart(8, '0') : null),
  snapshot: ({ head }) => `${head.depth + 1}:${head.depth + 1}:`,
  brief(server, sql) {
    const values = ['identity', 'snapshot', 'inserted', 'flushed'].map((name) => COLUMNS[name]!(server, sql))
    return server.source === undefined ? values.join(' ') : null
  },
  flushes: ({ flushesLate }) => String(!flushesLate),
  feeds: (server) => String(server.peers.some((peer) => peer.source === server && peer.isStreaming)),
  receiver: (server) => (server.isStreaming ? String(server.showsStatistics ? server.source!.timeline : 0) : null),
  // The control file is written only now and then.
  control({ source, head, log }) {
    const commit = log[head.depth - (head.depth % 3)]!
    return source === undefined ? '0 0/0' : `${commit.timeline} ${lsn(commit)}`
  },
  read_only: ({ source }) => (source === undefined ? 'off' : 'on'),
  clock: () => '0',
  level: () => 'replica',
  delay: () => '0',
  slots: () => null,
  page: () => '8192',
  segment: () => '16777216',
  aurora: () => 'false',
  maybe_aurora: () => 'false',
  id: () => '7000000000000000001',
  subscriber: () => 'false',
}

export function postgres(sql: string): Answerer {
  return selecting(COLUMNS, sql)
}
