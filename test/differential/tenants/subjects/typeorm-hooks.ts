import type { DataSource } from 'typeorm'
import { MysqlDriver } from 'typeorm/driver/mysql/MysqlDriver.js'
import { MysqlQueryRunner } from 'typeorm/driver/mysql/MysqlQueryRunner.js'
import { PostgresDriver } from 'typeorm/driver/postgres/PostgresDriver.js'
import { PostgresQueryRunner } from 'typeorm/driver/postgres/PostgresQueryRunner.js'
import type { Dialect } from '../../schema'
import type { Hook } from '../program'
import { sendOn, sqlOf, type Wrapper, wrap } from '../wrap'
import { hookPool } from './pool-hooks'

export const TYPEORM_HOOKS = [
  'wrap-obtain',
  'wrap-obtain-from-pool',
  'wrap-runner-connect',
  'wrap-runner-statement',
  'subscriber-before-query',
]

export function hookDataSource(dialect: Dialect, db: DataSource, hook: Hook) {
  const postgres = dialect === 'postgres'
  const driver: any = db.driver
  const prepare = (connection: unknown, sql = sqlOf(dialect, hook)) => sendOn(connection, sql)

  const obtain: Wrapper = (original) =>
    async function () {
      const sql = sqlOf(dialect, hook)
      const lent = await original.call(this)
      await prepare(postgres ? lent[0] : lent, sql)
      return lent
    }

  /** An application may replace the method with one that is written much like TypeORM's own. */
  const obtainFromPool: Wrapper = () =>
    function () {
      const sql = sqlOf(dialect, hook)
      return new Promise((resolve, reject) => {
        const lend = (error: unknown, connection: unknown, release: unknown) =>
          error
            ? reject(error)
            : prepare(connection, sql).then(() => resolve(postgres ? [connection, release] : connection))
        if (postgres) this.master.connect(lend)
        else this.pool.getConnection(lend)
      })
    }

  const prepared = new WeakMap<object, Promise<unknown>>()
  const connect: Wrapper = (original) =>
    async function () {
      const sql = sqlOf(dialect, hook)
      const connection = await original.call(this)
      if (!prepared.has(this)) prepared.set(this, prepare(connection, sql))
      await prepared.get(this)
      return connection
    }

  const statement: Wrapper = (original) =>
    async function (...args) {
      await original.call(this, sqlOf(dialect, hook)).catch(() => {})
      return original.apply(this, args)
    }

  const stream: Wrapper = (original) =>
    async function (...args) {
      const sql = sqlOf(dialect, hook)
      await prepare(await this.connect(), sql)
      return original.apply(this, args)
    }

  function wrapObtain(wrapper: Wrapper) {
    wrap(hook.place, driver, (postgres ? PostgresDriver : MysqlDriver).prototype, 'obtainMasterConnection', wrapper)
  }

  function wrapRunners(method: string, wrapper: Wrapper) {
    const { prototype } = postgres ? PostgresQueryRunner : MysqlQueryRunner
    if (hook.place === 'prototype') return wrap(hook.place, prototype, prototype, method, wrapper)
    const create = db.createQueryRunner.bind(db)
    db.createQueryRunner = (mode) => {
      const runner = create(mode)
      wrap(hook.place, runner, prototype, method, wrapper)
      return runner
    }
  }

  switch (hook.name) {
    case 'wrap-obtain':
      return wrapObtain(obtain)
    case 'wrap-obtain-from-pool':
      return wrapObtain(obtainFromPool)
    case 'wrap-runner-connect':
      return wrapRunners('connect', connect)
    case 'wrap-runner-statement':
      wrapRunners('query', statement)
      return wrapRunners('stream', stream)
    case 'subscriber-before-query':
      return void db.subscribers.push({
        beforeQuery: async ({ queryRunner }) => void (await prepare(await queryRunner.connect())),
      })
    default:
      return hookPool(dialect, postgres ? driver.master : driver.pool, hook)
  }
}
