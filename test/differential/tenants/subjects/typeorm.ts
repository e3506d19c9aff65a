import 'reflect-metadata'
import { routerOf } from 'readsplit'
import { ReplicatedDataSource } from 'readsplit/typeorm'
import { DataSource, type EntityManager, EntitySchema } from 'typeorm'
import { LONG_READ, READS } from '../statements'
import type { Held, Row, Session, Subject } from '../subject'
import { PG_OPTIONS, POOL_HOOKS, pgOptionsFor } from './pool-hooks'
import { hookDataSource, TYPEORM_HOOKS } from './typeorm-hooks'
import { drop, firstRowOf, startOn, UNFINISHED } from './unfinished'

const Setting = new EntitySchema<Row>({
  name: 'Setting',
  tableName: 'settings',
  columns: { name: { type: 'varchar', primary: true }, value: { type: 'varchar' } },
})

const open: Subject['open'] = async ({ kind, dialect, primary }, { poolSize, hook }, readReplicas) => {
  const postgres = dialect === 'postgres'
  const options: any = {
    type: kind,
    url: primary.url,
    connectorPackage: 'mysql2',
    entities: [Setting],
    poolSize,
    multipleStatements: true,
    extra: postgres ? { idleTimeoutMillis: 0, ...pgOptionsFor(hook) } : {},
  }
  const db = readReplicas ? new ReplicatedDataSource({ ...options, readReplicas }) : new DataSource(options)
  await db.initialize()

  async function dropStream(manager: EntityManager) {
    // Plain TypeORM keeps the connection of a stream that is destroyed, so this one gets a runner to give back.
    const runner = manager.queryRunner ?? db.createQueryRunner()
    try {
      await drop(await runner.stream(LONG_READ[dialect]))
    } finally {
      if (runner !== manager.queryRunner) await runner.release()
    }
  }

  const sessionOn = (manager: EntityManager): Session => ({
    send: ({ sql, values }) => manager.query(sql, values),
    async read(how) {
      if (how === 'model') return manager.find(Setting)
      if (how !== 'stream') return manager.query(READS[dialect][how]!)
      const builder = manager.createQueryBuilder(Setting, 's').select('s.name', 'name').addSelect('s.value', 'value')
      return (await builder.stream()).toArray()
    },
    transaction(form, work) {
      const run = (inner: EntityManager) => work(sessionOn(inner))
      const isRouted = form === 'read-only' && readReplicas && !manager.queryRunner
      return isRouted ? (db as ReplicatedDataSource).readOnlyTransaction(run) : manager.transaction(run)
    },
    dropStream: () => dropStream(manager),
  })

  async function hold(): Promise<Held> {
    const runner = db.createQueryRunner()
    const connection = await runner.connect()
    return {
      ...sessionOn(runner.manager),
      async start(what) {
        if (what === 'transaction') return runner.startTransaction()
        return what === 'stream'
          ? firstRowOf(await runner.stream(LONG_READ[dialect]))
          : startOn(dialect, connection, what)
      },
      release: () => runner.release(),
      async destroy() {
        if (postgres) await connection.on('error', () => {}).end()
        else connection.destroy()
        await runner.release()
      },
    }
  }

  async function renew() {
    for (const held of await Promise.all(Array.from({ length: poolSize }, hold))) await held.destroy()
  }

  async function reset() {
    if (postgres) return db.query('DISCARD ALL')
    const runner = db.createQueryRunner()
    await (await runner.connect()).promise().reset()
    await runner.release()
    // MariaDB's reset keeps the role.
    await db.query('SET ROLE NONE')
  }

  if (hook) hookDataSource(dialect, db, hook)
  // `initialize` has opened a connection that this listener has missed.
  if (hook?.name === 'connect-listener') await renew()

  return {
    ...sessionOn(db.manager),
    router: readReplicas && routerOf(db),
    hold,
    renew,
    reset,
    close: () => db.destroy(),
  }
}

export const typeorm: Subject = {
  hooks: (dialect) => [...(dialect === 'postgres' ? PG_OPTIONS : []), ...POOL_HOOKS, ...TYPEORM_HOOKS],
  mayKeepOnPrimary: (hook) => /^wrap-(pool|obtain)/.test(hook),
  refusesLastingSettings: true,
  reads: ['model', 'stream'],
  unfinished: (dialect) => UNFINISHED[dialect],
  open,
}
