import { createRequire } from 'node:module'
import { dirname, join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { inspect } from 'node:util'
import { routerOf, withReplica, withRequest } from 'readsplit'
import { ReplicatedDataSource } from 'readsplit/typeorm'
import { type DataSource, EntityManager } from 'typeorm'
import { expect, test, vi } from 'vitest'
import { waitFor } from '../cluster'
import { runNode } from '../support/child'
import { entities, User } from '../support/entities'
import { failureOf } from '../support/failure'
import { BOTH_FAMILIES, onServers, uniqueEmail } from '../support/matrix'
import { PATIENT } from '../support/patience'
import { dataSourceFor } from '../support/typeorm'
import { MYSQL2, typeormOn } from './stage'

const here = (path: string) => fileURLToPath(new URL(path, import.meta.url))
const require = createRequire(import.meta.url)

function fieldsOf(text: string) {
  const url = new URL(text)
  return {
    host: url.hostname,
    port: Number(url.port),
    username: url.username,
    password: url.password,
    database: url.pathname.slice(1),
  }
}

const secretUrl = 'postgres://app:hunter2@127.0.0.1/app'
test.each([
  [{ type: 'sqlite' }, 'UNSUPPORTED_DATABASE', 'sqlite'],
  [{ readReplicas: { replicas: [secretUrl, undefined] } }, 'INVALID_REPLICA', 'replicas[1]'],
  [{ readReplicas: { replicas: [{ url: undefined }] } }, 'INVALID_REPLICA', 'replicas[0].url'],
  [{ readReplicas: { replicas: [{ port: 5433 }] } }, 'INVALID_REPLICA', 'needs a url or a host'],
  [{ readReplicas: { replicas: [{ url: secretUrl, poolSize: 'hunter2' }] } }, 'INVALID_REPLICA', 'poolSize'],
  [{ readReplicas: { replicas: ['postgres://app:hunter2#@/'] } }, 'INVALID_REPLICA', 'replicas[0]'],
  [{ readReplicas: { replicas: ['mysql://app:hunter2@127.0.0.1/app'] } }, 'INVALID_REPLICA', 'replicas[0]'],
  [{ readReplicas: { replicas: [{ url: secretUrl, pasword: 'hunter2' }] } }, 'INVALID_OPTION', 'pasword'],
  [{ readReplicas: { strategy: secretUrl } }, 'INVALID_OPTION', 'strategy'],
  [{ readReplicas: secretUrl }, 'INVALID_OPTION', 'options'],
  [{ replication: { slaves: [] } }, 'INVALID_OPTION', 'replication.master'],
  [{ replication: { master: { url: secretUrl }, slaves: [{ url: undefined }] } }, 'INVALID_REPLICA', 'slaves[0].url'],
])('bad set-up %# is a coded error with no password in it', async (options, code, name) => {
  const error = await failureOf(
    (async () => new ReplicatedDataSource({ type: 'postgres', url: secretUrl, ...options } as any))(),
  )
  expect(error).toMatchObject({ code: `READSPLIT_${code}`, message: expect.stringContaining(name) })
  expect(inspect(error)).not.toContain('hunter2')
})

onServers(BOTH_FAMILIES, (stage) => {
  const { roleOf, dialect } = stage
  const { open, plain, start, rawPort, modelPort, portSql } = typeormOn(stage)
  const make = async (options: any) => {
    const readReplicas = options.readReplicas && { ...PATIENT, ...options.readReplicas }
    const db = await start(
      new ReplicatedDataSource({ type: stage.kind, entities, ...MYSQL2, ...options, readReplicas }),
    )
    // With no readReplicas the limits are the defaults, by which a stall ejects a replica for a moment.
    const isServing = () =>
      routerOf(db)
        .status()
        .replicas.every(({ state }) => state === 'healthy')
    if (!readReplicas)
      await waitFor(() => isServing() || withReplica(() => rawPort(db)).then(isServing), 'its replicas')
    return db
  }
  const replicaPorts = () => stage.cluster.replicas.map(({ port }) => port)
  const block = (form: (url: string) => object = (url) => ({ url })) => ({
    master: form(stage.cluster.primary.url),
    slaves: stage.cluster.replicas.map(({ url }) => form(url)),
  })
  const portsOf = async (db: DataSource, count = 4) => {
    const ports = []
    for (let i = 0; i < count; i++) ports.push(await withRequest(() => modelPort(db.manager)))
    return ports
  }

  test('the replication block works in both forms, alone or beside readReplicas', async () => {
    const { master, slaves } = block()
    const beside = {
      replication: { master, slaves: slaves.slice(0, 1) },
      readReplicas: { replicas: [stage.cluster.replicas[1]?.url] },
    }
    for (const options of [{ replication: block() }, { replication: block(fieldsOf) }, beside]) {
      const db = await make(options)
      expect(new Set(await portsOf(db))).toEqual(new Set(replicaPorts()))
      expect(await roleOf(db.transaction(rawPort))).toBe('primary')
    }
  })

  test("the block's defaultMode and selector are kept", async () => {
    const optIn = await make({ replication: { ...block(), defaultMode: 'master' } })
    expect(await roleOf(modelPort(optIn.manager))).toBe('primary')
    expect(await roleOf(withReplica(() => modelPort(optIn.manager)))).toBe('replica')
    const runner = optIn.createQueryRunner('slave')
    expect(await roleOf(rawPort(runner))).toBe('replica')
    await runner.release()
    expect(await portsOf(await make({ replication: { ...block(), selector: 'ORDER' } }))).toEqual(
      Array(4).fill(replicaPorts()[0]),
    )
  })

  test('replicas come from DATABASE_REPLICA_URLS', async () => {
    vi.stubEnv('DATABASE_REPLICA_URLS', `${stage.cluster.replicas.map(({ url }) => url).join(', ')},`)
    stage.defer(() => vi.unstubAllEnvs())
    expect(new Set(await portsOf(await make({ url: stage.cluster.primary.url })))).toEqual(new Set(replicaPorts()))
  })

  test('a replica has a name, a weight and a pool size of its own', async () => {
    const [first, second] = stage.cluster.replicas.map(({ url }) => url)
    const db = await open({
      replicas: [
        { url: first, name: 'big', weight: 3 },
        { url: second, name: 'small' },
      ],
    })
    expect(
      routerOf(db)
        .status()
        .replicas.map(({ name }) => name),
    ).toEqual(['big', 'small'])
    expect((await portsOf(db, 8)).filter((port) => port === replicaPorts()[0])).toHaveLength(6)
    const narrow = await open(
      { replicas: [{ url: first, poolSize: 1 }] },
      { extra: dialect === 'postgres' ? { max: 9 } : { connectionLimit: 9 } },
    )
    const sql = `SELECT ${dialect === 'postgres' ? 'pg_backend_pid()' : 'CONNECTION_ID()'} AS id`
    const runners = [narrow.createQueryRunner('slave'), narrow.createQueryRunner('slave')]
    const ids = await Promise.all(runners.map((runner) => runner.query(sql).finally(() => runner.release())))
    expect(ids[0]).toEqual(ids[1])
  })

  test("a replica takes the primary's account, wherever that is written, but never its address", async () => {
    const password = 'p@ss/w:o#r?d %41&+='
    await stage.cluster.primary.adminQuery(
      dialect === 'postgres'
        ? `CREATE ROLE odd LOGIN PASSWORD '${password}' IN ROLE app`
        : `CREATE USER odd@'127.0.0.1' IDENTIFIED BY '${password}'; GRANT SELECT ON *.* TO odd@'127.0.0.1'`,
    )
    await stage.cluster.sync()
    const { host, port, database } = fieldsOf(stage.cluster.primary.url)
    const scheme = new URL(stage.cluster.primary.url).protocol
    const url = `${scheme}//odd:${encodeURIComponent(password)}@${host}:${port}/${database}`
    const query = dialect === 'postgres' ? '?sslmode=disable' : ''
    const primaries = [
      { url: url + query },
      { host, port, database, username: 'odd', password },
      { database, extra: { host, port, user: 'odd', password } },
      { host, port, extra: dialect === 'postgres' ? { connectionString: url + query } : { uri: url } },
    ]
    const target = replicaPorts()[0]
    for (const primary of primaries) {
      for (const replica of [{ host, port: target }, `${scheme}//${host}:${target}${query}`]) {
        const db = await make({ ...primary, readReplicas: { replicas: [replica] } })
        const [row] = await db.query(`${portSql}, current_user AS who`)
        expect([Number(row.port), row.who]).toEqual([target, expect.stringMatching(/^odd/)])
        await db.destroy()
      }
    }
  })

  test("a replica's TLS setting is its own", async () => {
    const [first, second] = stage.cluster.replicas.map(({ url }) => url)
    // The servers have no certificate that could be verified, so the replica that asks for TLS is out.
    const db = await open({ replicas: [{ url: first, ssl: { rejectUnauthorized: true } }, second] })
    expect(new Set(await portsOf(db))).toEqual(new Set([replicaPorts()[1]]))
    expect(routerOf(db).status().replicas[0]?.lastError?.message).toMatch(/SSL|secure|certificate/i)
  })

  if (dialect === 'postgres') {
    test('query-string settings are inherited unless the replica has its own, with a password function too', async () => {
      const { password, ...fields } = fieldsOf(stage.cluster.replicas[0]!.url)
      const url = `${stage.cluster.primary.url}?sslmode=disable&application_name=main&options=-c%20work_mem%3D7MB`
      const settings = async (own: object) => {
        const db = await open({ replicas: [{ ...fields, ...own }] }, { url })
        return (
          await db.query(
            `${portSql}, current_setting('work_mem') AS memory, current_setting('application_name') AS name`,
          )
        )[0]
      }
      const inherited = { port: fields.port, memory: '7MB', name: 'main' }
      const supply = vi.fn(async () => password)
      expect(await settings({})).toEqual(inherited)
      expect(await settings({ password: supply })).toEqual(inherited)
      expect(supply).toHaveBeenCalled()
      expect(await settings({ applicationName: 'own', extra: { options: '-c work_mem=9MB' } })).toEqual({
        ...inherited,
        memory: '9MB',
        name: 'own',
      })
    })

    test('the schema option holds on replicas', async () => {
      await stage.cluster.primary.query(
        'CREATE SCHEMA other; CREATE VIEW other.answering_server AS SELECT id, -port AS port FROM answering_server',
      )
      await stage.cluster.sync()
      expect(await roleOf(-(await modelPort((await open({}, { schema: 'other' })).manager)))).toBe('replica')
    })
  }

  test('queries before initialize and after destroy fail as on a plain DataSource', async () => {
    const failures = async (db: DataSource) => {
      const attempts = () =>
        Promise.all([db.query('SELECT 1'), db.manager.find(User), db.transaction(rawPort), db.destroy()].map(failureOf))
      const before = await attempts()
      await (await db.initialize()).destroy()
      return [...before, ...(await attempts())].map((error) => [error.constructor, error.message])
    }
    expect(await failures(dataSourceFor(stage.cluster))).toEqual(await failures(plain()))
  })

  test('a failed initialize leaves no connection open', async () => {
    const sql =
      dialect === 'postgres'
        ? "SELECT 1 FROM pg_stat_activity WHERE usename = 'app'"
        : "SELECT 1 FROM information_schema.processlist WHERE user = 'app'"
    const wrong = { ...fieldsOf(stage.cluster.primary.url), password: 'wrong' }
    await expect(
      open({ databases: { other: { primary: stage.cluster.primary.url } } }, { url: undefined, ...wrong }),
    ).rejects.toThrow(/password/)
    await expect(open({ primaryOnly: [class NoEntity {}] })).rejects.toMatchObject({ code: 'READSPLIT_INVALID_OPTION' })
    for (const server of [stage.cluster.primary, ...stage.cluster.replicas]) {
      await waitFor(async () => (await server.adminQuery(sql)).length === 0, 'connections to close', 5000)
    }
  })

  test("TypeORM's built-in replication gives 100 stale reads of 100, and ours none", async () => {
    const ours = await make({ replication: block(), readReplicas: { maxLagMs: 60_000 } })
    const builtIn = await start(plain({ url: undefined, replication: block() }))
    await stage.cluster.pause()
    const staleOn = async ({ manager }: DataSource) => {
      const isStale = async () =>
        !(await manager.existsBy(User, { id: (await manager.save(User, { email: uniqueEmail() })).id }))
      return (await Promise.all(Array.from({ length: 100 }, () => withRequest(isStale)))).filter(Boolean).length
    }
    expect([await staleOn(builtIn), await staleOn(ours)]).toEqual([100, 0])
  })

  test("no prototype of TypeORM's is changed", async () => {
    const bare = await start(plain())
    const builder = bare.createQueryBuilder()
    const snapshot = () =>
      [
        bare,
        bare.driver,
        bare.manager,
        bare.getRepository(User),
        bare.createQueryRunner(),
        builder,
        builder.clone().update(),
      ].flatMap((instance) => {
        const chain = []
        for (let each = Object.getPrototypeOf(instance); each !== Object.prototype; each = Object.getPrototypeOf(each))
          chain.push(Object.entries(Object.getOwnPropertyDescriptors(each)))
        return chain
      })
    const before = snapshot()
    await (await open()).manager.save(User, { email: uniqueEmail() })
    expect(snapshot()).toEqual(before)
    expect('forcePrimary' in builder).toBe(false)
    expect(bare.manager.constructor).toBe(EntityManager)
    expect(
      before
        .flat()
        .map(([, { value }]) => String(value))
        .join(),
    ).not.toMatch(/PREFER|runnersOf|withPrimary/)
  })

  const node = async (...args: string[]) => {
    const { kind, primary, replicas } = stage.cluster
    const SERVERS = JSON.stringify({ kind, primary: primary.url, replicas: replicas.map(({ url }) => url), portSql })
    const env = { SERVERS, TSX_TSCONFIG_PATH: here('../tsconfig.json') }
    return (await runNode(['--import', 'tsx', ...args], { env, timeout: 40_000 })).stdout
  }

  test('a process initializes twice, fails to a third time, and exits by itself', async () => {
    const [first, second, ...rest] = (await node(here('fixtures/exits.ts'))).trim().split('\n')
    expect([await roleOf(Number(first)), await roleOf(Number(second)), rest.at(-1)]).toEqual([
      'replica',
      'replica',
      'failed',
    ])
  })

  // The CLI does nothing that differs by server, and is slow to start.
  if (stage.kind !== 'postgres') return
  test('the CLI runs a migration once, on the primary', async () => {
    const cli = join(dirname(require.resolve('typeorm')), 'cli.js')
    const migrate = () => node(cli, 'migration:run', '-d', here('fixtures/data-source.ts'))
    await stage.cluster.pause()
    expect(await migrate()).toMatch(/executed successfully/)
    expect(await migrate()).toMatch(/No migrations are pending/)
    expect(await stage.cluster.primary.query('SELECT port FROM migrated')).toEqual([
      { port: stage.cluster.primary.port },
    ])
  })
})

test.each(['readOnly', 'replicas', 'readReplica'])('%s at the top level is an error, not ignored', (name) => {
  const options = { type: 'postgres', url: 'postgres://db.invalid/app', [name]: true } as const
  expect(() => new ReplicatedDataSource(options)).toThrow(new RegExp(`^${name} must be .*readReplicas`))
})
