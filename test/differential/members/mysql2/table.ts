import mysql from 'mysql2'
import promised from 'mysql2/promise'
import { createPool } from 'readsplit/mysql2'
import { called, type Table } from '../case'
import { declared, implemented } from '../surface'
import { configCases } from './config'
import { connectionCases } from './connection'
import { poolCases } from './pool'
import { promiseCases } from './promise'
import { statementCases } from './statement'

const typesOf = (file: string, ...types: string[]) => declared('mysql2', `typings/mysql/lib/${file}.d.ts`, ...types)
const promiseTypesOf = (...types: string[]) => declared('mysql2', 'promise.d.ts', ...types)
const { Pool, PoolConnection } = mysql as any
const { PromisePool, PromisePoolConnection } = promised as any

export const mysql2Table: Table = {
  cases: [...poolCases, ...connectionCases, ...statementCases, ...promiseCases, ...configCases],
  surfaces: () => ({
    Pool: [...typesOf('Pool', 'Pool'), ...implemented(Pool)],
    Connection: [
      ...typesOf('Connection', 'Connection'),
      ...typesOf('PoolConnection', 'PoolConnection'),
      ...implemented(PoolConnection),
    ],
    Statement: typesOf('protocol/sequences/Prepare', 'PrepareStatementInfo'),
    Query: typesOf('protocol/sequences/Query', 'Query'),
    QueryOptions: typesOf('protocol/sequences/Query', 'QueryOptions'),
    PromisePool: [...promiseTypesOf('Pool'), ...implemented(PromisePool)],
    PromiseConnection: [...promiseTypesOf('Connection', 'PoolConnection'), ...implemented(PromisePoolConnection)],
    PromiseStatement: promiseTypesOf('PreparedStatementInfo'),
    options: [...typesOf('Connection', 'ConnectionOptions'), ...typesOf('Pool', 'PoolOptions')],
  }),
  unused: {
    'They say where a server is, which each replica says for itself.': { options: 'host port socketPath uri stream' },
    'These servers have no TLS, and one way to log in.': {
      options: `ssl password2 password3 passwordSha1 insecureAuth authSwitchHandler authPlugins enableCleartextPlugin
        allowPublicKeyRetrieval serverPublicKey`,
    },
    'mysql2 sets or reads them only for itself, or prints with them.': { options: 'isServer pool debug' },
  },
  open: (config, readReplicas) => (readReplicas ? createPool({ ...config, readReplicas }) : mysql.createPool(config)),
  events: ['connection', 'acquire', 'release', 'enqueue'],
  end: (pool) => called((done) => pool.end(done)),
  connections: "SELECT 1 FROM information_schema.processlist WHERE user = 'app'",
}
