import type { Servers } from '../../servers'
import { type Case, called, type Trial } from '../case'

export const ONE = 'SELECT 1 AS n'
export const THREE = 'SELECT seq AS n FROM seq_1_to_3'

/** The pool takes its connection back only after the callback, so this waits a turn for that. */
export async function send(target: any, method: string, ...args: unknown[]) {
  return called((done) => target[method](...args, done)).finally(() => new Promise(setImmediate))
}

export const query = (target: any, ...args: unknown[]) => send(target, 'query', ...args)
export const execute = (target: any, ...args: unknown[]) => send(target, 'execute', ...args)
export const take = (pool: any) => called((done) => pool.getConnection(done))

export const lent =
  (work: (connection: any, trial: Trial) => Promise<unknown>): Case['run'] =>
  async (trial) => {
    const connection = await take(trial.pool)
    await work(connection, trial).finally(() => connection.release())
  }

export async function hasNoStatements(servers: Servers) {
  const counts = await servers.onBoth("SHOW GLOBAL STATUS LIKE 'Prepared_stmt_count'")
  return counts.every(({ Value }) => Value === '0')
}

const refuse = () => {
  throw new Error('refused')
}

/** What a caller can get wrong in `query` and in `execute`, without ending the connection. */
export const MISTAKES: Record<string, unknown[]> = {
  'an empty text': [''],
  'a null query': [null],
  'too few values': ['SELECT ?, ?', [1]],
  'an undefined value': ['SELECT ? AS n', [undefined]],
  'a function for a value': ['SELECT ? IS NULL AS n', [refuse]],
  'values that are no array': ['SELECT ? AS n', 'one'],
  'a value that cannot be sent': ['SELECT ? AS n', [{ toSqlString: refuse, toJSON: refuse }]],
  'named values that are missing': [{ sql: 'SELECT :a AS n', namedPlaceholders: true }],
  'bad syntax': ['SELECT FROM FROM'],
  'an unknown table': ['SELECT * FROM no_such_table'],
  'several statements': [`${ONE}; ${ONE}`],
}
