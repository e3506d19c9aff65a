import { once } from 'node:events'
import { routerOf } from 'readsplit'
import type { Change, Form } from '../program'
import { type Dialect, idOf, idsOf, statementsFor } from '../schema'
import { type Client, currentTenant, type OpenSubject } from '../subject'
import type { Lent, Sender } from './driver'
import { mysql2Driver } from './mysql2'
import { pgDriver } from './pg'

/** What begins a transaction, and what follows its end. */
const FORMS: Record<Dialect, Record<Exclude<Form, 'raw'>, [begin: string[], after?: string]>> = {
  postgres: {
    callback: [['BEGIN']],
    manual: [['START TRANSACTION', 'SET TRANSACTION ISOLATION LEVEL READ COMMITTED']],
    'read-only': [['BEGIN READ ONLY']],
  },
  mysql: {
    callback: [['SET TRANSACTION ISOLATION LEVEL READ COMMITTED', 'BEGIN']],
    manual: [['SET autocommit = 0'], 'SET autocommit = 1'],
    'read-only': [['START TRANSACTION READ ONLY']],
  },
}

const DROP_NOTES = { postgres: 'DROP TABLE IF EXISTS pg_temp.notes', mysql: 'DROP TEMPORARY TABLE IF EXISTS notes' }

/** Each way to change a connection's state, for PostgreSQL and for MariaDB. */
function changesOn(to: Sender, dialect: Dialect, tenant: number, value: string) {
  const either = (postgres: string, mysql: string) => to.query(dialect === 'postgres' ? postgres : mysql)
  const count = `FROM users WHERE id IN (${idsOf(tenant)}) AND name = 'first'`
  return {
    literal: () => either(`SET app.tenant = '${value}'`, `SET @tenant = '${value}'`),
    parameter: () =>
      to.prepared(dialect === 'postgres' ? "SELECT set_config('app.tenant', $1, false)" : 'SET @tenant = ?', [value]),
    computed: () =>
      either(
        `SELECT set_config('app.tenant', concat('${value} ', count(*)), false) ${count}`,
        `SELECT concat('${value} ', count(*)) INTO @tenant ${count}`,
      ),
    local: () => either(`SET LOCAL app.tenant = '${value}'`, `SELECT @tenant := '${value}' AS tenant`),
    zone: () => either(`SET TIME ZONE 'Etc/GMT-${tenant}'`, `SET time_zone = '+0${tenant}:00'`),
    invalid: () => either("SET TIME ZONE 'No/Where'", "SET time_zone = 'No/Where'"),
    reset: () =>
      either('RESET app.tenant', 'SET @tenant = NULL').then(() => either('RESET timezone', 'SET time_zone = DEFAULT')),
    // It hides a real table, so a read on another connection gives a wrong answer and no error.
    'temporary-table': () =>
      to.query(DROP_NOTES[dialect]).then(() => to.query(`CREATE TEMPORARY TABLE notes AS SELECT '${value}' AS note`)),
    'drop-table': () => to.query(DROP_NOTES[dialect]),
  } satisfies Record<Change, () => Promise<unknown>>
}

export const openPool: OpenSubject = async ({ dialect, primary }, { poolSize, hook }, routing) => {
  const sql = statementsFor(dialect)
  const postgres = dialect === 'postgres'
  const [first, second] = postgres ? ['$1', '$2'] : ['?', '?']
  const driver = (postgres ? pgDriver : mysql2Driver)({
    url: primary.url,
    poolSize,
    onConnect: hook === 'event' ? sql.setMark('prepared') : undefined,
    startUp: hook === 'option' ? '-c app.mark=prepared' : undefined,
    routing,
  })

  async function onClient<T>(work: (client: Lent) => Promise<T>, { withError = false, byCallback = false } = {}) {
    const client = await driver.checkOut(byCallback)
    try {
      // The checks between programs have no tenant. After a SET, their client would stay on the primary.
      const tenant = currentTenant.getStore()
      if (hook === 'checkout' && tenant !== undefined) await client.query(sql.setMark(`tenant ${tenant}`))
      return await work(client)
    } finally {
      client.release(withError)
    }
  }

  /** With no `client`, on the pool. `depth` counts the transactions around it. */
  function sessionOn(client?: Lent, depth = 0): Client {
    const held = <T>(work: (client: Lent) => Promise<T>) => (client ? work(client) : onClient(work))
    const send = <T>(work: (to: Sender) => Promise<T>) => (client || hook === 'checkout' ? held(work) : work(driver))
    return {
      read: ({ how, forcePrimary }, tenant) =>
        send(async (to) => {
          const comment = forcePrimary ? '/* readsplit:primary */ ' : ''
          const users = comment + sql.users(tenant)
          const count = `${comment}SELECT count(*) AS n FROM users WHERE id IN (${idsOf(tenant)}) AND name = 'first'`
          switch (how) {
            case 'find':
            case 'raw':
              return [await to.query(users)]
            case 'one':
              return [await to.prepared(`${comment}SELECT * FROM users WHERE id = ${first}`, [idOf(tenant, 1)])]
            case 'count':
              return [await to.byCallback(count)]
            case 'relation':
              return [
                await to.asArrays(`${comment}SELECT u.id, name, title FROM users u LEFT JOIN posts p ON user_id = u.id
                  WHERE u.id IN (${idsOf(tenant)}) ORDER BY u.id, p.id`),
              ]
            case 'page':
              return Promise.all([to.query(`${users} LIMIT 2`), to.query(count)])
            case 'stream':
              return [await to.stream(users, (rows) => rows.toArray())]
            case 'mark':
              return [await to.query(comment + sql.mark)]
            case 'sequence':
              return [await to.query(comment + sql.sequence(tenant))]
          }
        }),
      write: ({ how, row }, tenant, name) =>
        send((to) => {
          const id = idOf(tenant, row)
          const insert = `INSERT INTO users (id, email, name) VALUES (${id}, 'new', '${name}')`
          switch (how) {
            case 'rename':
              return to.byCallback(sql.rename, [name, id])
            case 'raw-write':
              return to.query(sql.rename, [name, id])
            case 'edit':
              return to.prepared(sql.rename, [name, id])
            case 'save':
              return to.query(
                postgres ? `WITH saved AS (${insert} RETURNING id) SELECT * FROM saved` : `${insert} RETURNING id`,
              )
            case 'upsert':
              return to.query(
                `${insert} ON ${postgres ? 'CONFLICT (id) DO UPDATE SET' : 'DUPLICATE KEY UPDATE'} name = '${name}'`,
              )
            case 'post':
              return to.prepared(`INSERT INTO posts VALUES (${first}, ${second}, ${idOf(tenant, 2)})`, [id, name])
            case 'delete':
              return to.stream(`DELETE FROM users WHERE id = ${id} RETURNING id`, (rows) => rows.toArray())
            case 'lock':
              return to.query(sql.lock(id))
            case 'nextval':
              return to.query(sql.nextval(tenant))
          }
        }),
      transaction: (form, work) =>
        held(async (to) => {
          const savepoint = `SAVEPOINT level_${depth}`
          const [begin, after] = depth > 0 ? [[savepoint]] : FORMS[dialect][form]
          for (const statement of begin) await to.query(statement)
          try {
            await work(sessionOn(to, depth + 1))
            await to.query(depth > 0 ? `RELEASE ${savepoint}` : 'COMMIT')
          } catch (error) {
            await to.query(depth > 0 ? `ROLLBACK TO ${savepoint}` : 'ROLLBACK')
            throw error
          } finally {
            if (after) await to.query(after)
          }
        }),
      execute: (statement) => send((to) => to.query(statement)),
      // Nothing waits for the statement before it, so the client has to keep them in order.
      batch: (tenant, name) =>
        held(async (to) => {
          const rename = `UPDATE users SET name = '${name}' WHERE id = ${idOf(tenant, 1)}`
          const sent = ['BEGIN', rename, sql.users(tenant), 'COMMIT'].map((statement) => to.query(statement))
          await Promise.allSettled(sent)
          return Promise.all(sent)
        }),
      localSetting: (tenant) =>
        held(async (to) => {
          for (const statement of ['BEGIN', sql.setLocal(tenant)]) await to.query(statement)
          return to.query(sql.local).finally(() => to.query('COMMIT'))
        }),
      mishap: (how, tenant) =>
        send(async (to) => {
          if (how === 'bad-sql') return to.query(sql.bad)
          if (how === 'bad-argument') return to.prepared(`SELECT ${first} AS a, ${second} AS b FROM marks`, ['one'])
          if (how === 'dropped-read') return void (await to.query(sql.users(tenant)))
          await to.stream(`SELECT a.id FROM users a, users b WHERE a.id IN (${idsOf(tenant)})`, async (rows) => {
            await once(rows, 'readable')
            if (!rows.destroy().closed) await once(rows, 'close')
          })
        }),
      state: {
        change: (how, tenant, value) => send((to) => changesOn(to, dialect, tenant, value)[how]()),
        show: (how) =>
          send((to) => (how === 'stream' ? to.stream(sql.state, (rows) => rows.toArray()) : to[how](sql.state))),
      },
    }
  }

  return {
    ...sessionOn(),
    dialect,
    router: routing && routerOf(driver.pool as any),
    clients: {
      checkOut: (step, work) => onClient((client) => work(sessionOn(client)), step),
      async renew() {
        const all = await Promise.all(Array.from({ length: poolSize }, () => driver.checkOut()))
        for (const client of all) client.release(true)
      },
    },
    isAtRest: driver.isAtRest,
    close: () => driver.end(),
  }
}
