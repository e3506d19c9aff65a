import { existsSync, mkdirSync, symlinkSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { PrismaMariaDb } from '@prisma/adapter-mariadb'
import { PrismaPg } from '@prisma/adapter-pg'
import { type RouterHandle, routerOf } from 'readsplit'
import { createPool } from 'readsplit/mysql2'
import { ReplicatedPool } from 'readsplit/pg'
import { readReplicas } from 'readsplit/prisma'
import { ReplicatedDataSource } from 'readsplit/typeorm'
import { scratchDirectory } from '../cluster/system/scratch'
import { copyBuiltPackage } from '../support/built-package'
import { tryNode } from '../support/child'
import type { Stage } from '../support/matrix'
import { PATIENT } from '../support/patience'
import { plainPrisma } from '../support/prisma'
import { registerDataSource, registerMysql2Pool, registerPgPool, registerPrisma } from '../support/register'

export interface Client {
  query(sql: string): Promise<any[]>
  router: RouterHandle
}

export const CLIENT_NAMES = ['prisma', 'typeorm', 'pool'] as const

/** `primary` is in the driver's own words, since how it connects is what these tests are about. */
export async function connect(
  stage: Stage,
  name: (typeof CLIENT_NAMES)[number],
  primary: Record<string, any>,
  replica: any,
): Promise<Client> {
  const routing = { ...PATIENT, replicas: [replica] }
  const postgres = stage.dialect === 'postgres'
  if (name === 'prisma') {
    const adapter = postgres ? new PrismaPg(primary) : new PrismaMariaDb({ connectionLimit: 1, ...primary })
    const db = plainPrisma(stage.cluster.primary.url, { adapter }).$extends(readReplicas(routing))
    stage.defer(registerPrisma(db, stage.dialect))
    return { query: (sql) => db.$queryRawUnsafe(sql), router: routerOf(db) }
  }
  if (name === 'typeorm') {
    const { user: username, connectionString: url, allowPublicKeyRetrieval, ...others } = primary
    const db = new ReplicatedDataSource({
      type: stage.kind as 'mysql',
      username,
      url,
      ...others,
      ...(allowPublicKeyRetrieval && { extra: { allowPublicKeyRetrieval } }),
      readReplicas: routing,
    })
    registerDataSource(db)
    stage.defer(() => db.isInitialized && db.destroy())
    await db.initialize()
    return { query: (sql) => db.query(sql), router: routerOf(db) }
  }
  if (postgres) {
    const pool = new ReplicatedPool({ ...primary, readReplicas: routing })
    registerPgPool(pool)
    stage.defer(() => pool.end())
    return { query: async (sql) => (await pool.query(sql)).rows, router: routerOf(pool) }
  }
  const pool = createPool({ ...primary, readReplicas: routing }).promise()
  registerMysql2Pool(pool.pool)
  stage.defer(() => pool.end())
  return { query: async (sql) => (await pool.query(sql))[0] as any[], router: routerOf(pool) }
}

export const DOCTOR_DRIVERS = { postgres: ['pg'], mysql: ['mysql2', 'mariadb'] }

/** Runs `doctor` in an application that has just that driver. */
export async function doctor(driver: string, urls: string[], env: Record<string, string> = {}) {
  const cwd = scratchDirectory('application')
  const name = driver === 'mariadb' ? '@prisma/adapter-mariadb' : driver
  const link = join(cwd, 'node_modules', name)
  mkdirSync(dirname(link), { recursive: true })
  const places = ['..', '../..'].map((up) => fileURLToPath(new URL(`${up}/node_modules/${name}`, import.meta.url)))
  symlinkSync(places.find(existsSync)!, link)
  copyBuiltPackage(cwd)
  const cli = join(cwd, 'node_modules/readsplit/dist/cli.js')
  const { stdout } = await tryNode([cli, 'doctor', '--json', ...urls], { cwd, env: { NODE_PATH: '', ...env } })
  return JSON.parse(stdout)
}
