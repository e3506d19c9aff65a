import type { Commit } from '../history.ts'
import { type Answerer, type Columns, selecting } from './columns.ts'
import type { Server } from './server.ts'

const gtid = ({ author, depth }: Commit) => `0-${author}-${depth + 1}`
const uuid = (author: number) => `00000000-0000-0000-0000-${String(author).padStart(12, '0')}`

function gtidSet(server: Server): string {
  server.replay()
  const counts = new Map<number, number>()
  for (const { author } of server.log) counts.set(author, (counts.get(author) ?? 0) + 1)
  return [...counts].map(([author, count]) => `${uuid(author)}:1${count > 1 ? `-${count}` : ''}`).join(',\n')
}

const COLUMNS: Columns = {
  identity: ({ id }) => `${id}/db${id}/3306//data`,
  uuid: ({ id }) => uuid(id),
  name: () => 'app',
  read_only: ({ source }) => (source === undefined ? 'n' : 'y'),
  enabled: () => 'y',
  server: ({ id }) => String(id),
  logs_applied: () => 'y',
  owned: () => '',
  applied: ({ replayed }) => gtid(replayed),
  written: ({ head }) => gtid(head),
  history: ({ log }) => [...new Map(log.map((commit) => [commit.author, gtid(commit)])).values()].join(','),
  position(server, sql) {
    if (sql.includes('gtid_executed')) return gtidSet(server)
    const { head } = server
    return gtid(sql.includes('gtid_binlog_pos') ? head : server.replayed)
  },
}

function withVariable(name: string, value: string): (sql: string) => Answerer {
  return (sql) => {
    if (sql.includes('SHOW GLOBAL')) return () => [{ Variable_name: name, Value: value }]
    return sql.includes(' SHOW ') ? () => [] : selecting(COLUMNS, sql)
  }
}

export const mariadb = withVariable('gtid_slave_pos', '')
export const mysql = withVariable('gtid_mode', 'ON')
