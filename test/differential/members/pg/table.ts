import pg from 'pg'
import { ReplicatedPool } from 'readsplit/pg'
import type { Table } from '../case'
import { declared, implemented } from '../surface'
import { clientCases } from './client'
import { optionCases } from './options'
import { poolCases } from './pool'

const typesOf = (...types: string[]) => declared('@types/pg', 'index.d.ts', ...types)

export const pgTable: Table = {
  cases: [...poolCases, ...clientCases, ...optionCases],
  surfaces: () => ({
    Pool: [...typesOf('Pool'), ...implemented(pg.Pool)],
    Client: [...typesOf('ClientBase', 'Client', 'PoolClient'), ...implemented(pg.Client), 'processID', 'secretKey'],
    options: typesOf('ClientConfig', 'PoolConfig', 'PoolOptions'),
    QueryConfig: typesOf('QueryConfig', 'QueryArrayConfig'),
  }),
  unused: {
    'They say where a server is, which each replica says for itself.': { options: 'host port connectionString' },
    'These servers have no TLS.': { options: 'ssl sslnegotiation enableChannelBinding' },
  },
  open(config, readReplicas) {
    const pool = readReplicas ? new ReplicatedPool({ ...config, readReplicas }) : new pg.Pool(config)
    return pool.on('connect', (client) => client.on('error', () => {}))
  },
  events: ['connect', 'acquire', 'release', 'error'],
  end: async (pool) => (pool.ending ? undefined : pool.end()),
  connections: "SELECT 1 FROM pg_stat_activity WHERE usename = 'app'",
}
