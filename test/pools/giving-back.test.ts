import { once } from 'node:events'
import copy from 'pg-copy-streams'
import Cursor from 'pg-cursor'
import { routerOf, withPrimary, withRequest } from 'readsplit'
import { beforeAll, describe, expect, test } from 'vitest'
import { NOTES_SCHEMA, READ_NOTES, setTenant, tenantsIn } from '../behaviour/tenant-notes'
import { type Server, waitFor } from '../cluster'
import { BOTH_FAMILIES, onServers, record } from '../support/matrix'
import { type Lender, type Lent, onBothPools, type PoolStage, poolStage } from './stage'

const SCHEMA = {
  postgres: `
    CREATE TABLE log (line text);
    CREATE FUNCTION add_line() RETURNS int LANGUAGE sql AS $$ INSERT INTO log VALUES ('x') RETURNING 1 $$;
    CREATE PROCEDURE tidy() LANGUAGE sql AS $$ DELETE FROM log $$`,
  mysql: `
    CREATE TABLE log (line TEXT);
    CREATE FUNCTION add_line() RETURNS INT MODIFIES SQL DATA BEGIN INSERT INTO log VALUES ('x'); RETURN 1; END;
    CREATE PROCEDURE tidy() DELETE FROM log`,
}

const ignore = () => {}
const SERIES = 'SELECT generate_series(1, 100)'

/** Each leaves a statement half done. */
const UNFINISHED: Record<string, [string, (client: Lent) => Promise<unknown>][]> = {
  postgres: [
    ['a cursor', ({ raw }) => raw.query(new Cursor(SERIES)).read(1)],
    ['a cursor in a transaction', ({ rows, raw }) => rows('BEGIN').then(() => raw.query(new Cursor(SERIES)).read(1))],
    [
      'a cursor in a read-only transaction',
      ({ rows, raw }) => rows('BEGIN READ ONLY').then(() => raw.query(new Cursor(SERIES)).read(1)),
    ],
    [
      'a cursor that writes',
      ({ raw }) => raw.query(new Cursor(`INSERT INTO log ${SERIES}::text RETURNING line`)).read(1),
    ],
    [
      'COPY in',
      ({ raw }) => {
        const stream = raw.query(copy.from('COPY log FROM STDIN')).on('error', ignore)
        return new Promise((resolve) => stream.write('x\n', resolve))
      },
    ],
    [
      'COPY out',
      ({ raw }) => {
        const stream = raw.query(copy.to("COPY (SELECT repeat('x', 999) FROM generate_series(1, 9999)) TO STDOUT"))
        return once(stream.on('error', ignore), 'readable')
      },
    ],
  ],
  mysql: [[], ['BEGIN'], ['START TRANSACTION READ ONLY']].map((opening) => [
    `a stream after [${opening}]`,
    async ({ rows, raw }) => {
      for (const sql of opening) await rows(sql)
      const stream = raw.query('SELECT seq FROM seq_1_to_1000').stream({ highWaterMark: 1 })
      await once(stream.on('error', ignore), 'readable')
    },
  ]),
}

const SUPABASE_SIGN_IN = `select set_config('request.jwt.claims', '{}', TRUE);
  select set_config('app.tenant', 'a', TRUE); set local role app;`
const SUPABASE_SIGN_OUT = `select set_config('request.jwt.claims', NULL, TRUE);
  select set_config('app.tenant', NULL, TRUE); reset role;`

function givingBack(stage: PoolStage) {
  const { open, reader } = stage
  const isPostgres = stage.kind === 'postgres'
  const readsReturn = (role: () => Promise<string>) =>
    waitFor(async () => (await role()) === reader, `reads on the ${reader}`)
  const notes = async (rows: Lender['rows']) => {
    const found = await rows(READ_NOTES)
    return `${tenantsIn(found)} on the ${await stage.roleOf(found[0]!.port)}`
  }

  test.each(UNFINISHED[stage.dialect]!)('a client that is destroyed during %s holds nothing', async (_, begin) => {
    const pool = open({ size: 1 })
    await pool.role()
    const client = await pool.connect()
    client.raw.on('error', ignore)
    await begin(client)
    client.destroy()
    await readsReturn(pool.role)
    if (!stage.routed) return
    await waitFor(() => {
      const { primary, replicas } = routerOf(pool.raw).status()
      return [primary, ...replicas].every(({ inFlight }) => inFlight === 0)
    }, 'nothing to be in flight')
  })

  test.each([
    'CALL tidy()',
    'SELECT add_line()',
    "UPDATE settings SET value = 'x' WHERE add_line() = 0",
    isPostgres ? 'DO $$ BEGIN PERFORM 1; END $$' : 'BEGIN NOT ATOMIC DO 1; END',
  ])('a client whose first statement is %s, which sets nothing, reads as before', async (sql) => {
    const pool = open({ size: 1 })
    await pool.lend((client) => client.rows(sql))
    await readsReturn(() => pool.lend((client) => client.role()))
    expect(await withRequest(pool.role)).toBe(reader)
  })

  test.each([
    ['its tenant', []],
    ['its tenant and a time zone', [isPostgres ? "SET TIME ZONE 'UTC'" : "SET time_zone = '+00:00'"]],
  ])('each borrower that sets %s and then only reads is served alike', async (_, more) => {
    const pool = open({ size: 2 })
    const asked = Array.from({ length: 12 }, (_, index) => (index % 3 ? 'a' : 'b'))
    const answers = asked.map((tenant) =>
      pool.lend(async (client) => {
        for (const sql of [setTenant(stage.dialect, tenant), ...more]) await client.rows(sql)
        return notes(client.rows)
      }),
    )
    expect(await Promise.all(answers)).toEqual(asked.map((tenant) => `${tenant} on the ${reader}`))
  })

  if (!isPostgres) return

  test.each(['BEGIN', 'BEGIN READ ONLY'])(
    'local settings and a RESET ROLE in one text, after %s, leave nothing behind',
    async (begin) => {
      const pool = open({ size: 1 })
      await withRequest(pool.role)
      const inside = await pool.lend(async (client) => {
        for (const sql of [begin, SUPABASE_SIGN_IN]) await client.rows(sql)
        const seen = await notes(client.rows)
        for (const sql of [SUPABASE_SIGN_OUT, 'COMMIT']) await client.rows(sql)
        return seen
      })
      expect(inside).toBe(`a on the ${begin === 'BEGIN' ? 'primary' : reader}`)
      expect(await withRequest(() => notes(pool.rows))).toBe(`a,b on the ${reader}`)
    },
  )

  test.each([
    ["SELECT set_config('app.tenant', 'a', false); RESET ROLE", 'a'],
    ["SET app.tenant = 'a'; SELECT set_config('app.other', 'x', true); RESET ALL", 'a,b'],
  ])('reads stay where they were after %s', async (sql, tenants) => {
    const pool = open({ size: 1 })
    await withRequest(pool.role)
    await pool.lend((client) => client.rows(sql))
    expect(await withRequest(() => notes(pool.rows))).toBe(`${tenants} on the ${reader}`)
  })
}

/** A plain pool has no control to offer here: it has one server, and a changed table costs it the connection. */
function acrossServers(stage: PoolStage) {
  const isPostgres = stage.kind === 'postgres'

  async function isOpen(server: Server, id: number) {
    const sessions = isPostgres ? 'pg_stat_activity WHERE pid' : 'information_schema.processlist WHERE id'
    return (await server.adminQuery(`SELECT 1 FROM ${sessions} = ${id}`)).length > 0
  }

  test('the pool closes an idle connection to the primary before the server does, while reads go on', async () => {
    const pool = stage.open(
      isPostgres
        ? { size: 2, idleTimeoutMillis: 300, options: '-c idle_session_timeout=10s' }
        : { size: 2, maxIdle: 1, idleTimeout: 300 },
    )
    const errors: unknown[] = []
    pool.raw.on('error', (error: unknown) => errors.push(error))
    const ownId = isPostgres ? 'SELECT pg_backend_pid()' : 'SELECT CONNECTION_ID()'
    await withRequest(() => pool.rows('DELETE FROM log'))
    const id = await withPrimary(() => pool.value(ownId))
    await waitFor(async () => {
      expect(await withRequest(pool.role)).toBe('replica')
      return !(await isOpen(stage.cluster.primary, id))
    }, 'the idle connection to close')
    await withRequest(() => pool.rows('DELETE FROM log'))
    expect(errors).toEqual([])
  })

  if (!isPostgres) return

  test('it closes an idle connection to a replica too, while writes go on', async () => {
    const pool = stage.open({ size: 2, idleTimeoutMillis: 300 })
    const replica = stage.cluster.replicas[0]!
    await withRequest(() => pool.rows('SELECT 1 AS last_read'))
    const sessions = await replica.adminQuery("SELECT pid FROM pg_stat_activity WHERE query = 'SELECT 1 AS last_read'")
    expect(sessions).toHaveLength(1)
    await waitFor(async () => {
      await withRequest(() => pool.rows('DELETE FROM log'))
      return !(await isOpen(replica, sessions[0]!.pid))
    }, 'the idle connection to close')
  })

  test.each([
    ['ADD COLUMN extra int DEFAULT 3', { id: 1, n: 2, extra: 3 }],
    ['DROP COLUMN n', { id: 1 }],
    ['ALTER COLUMN n TYPE text', { id: 1, n: '2' }],
  ])('a named statement is prepared anew, once, after %s', async (change, row) => {
    const { cluster } = stage
    await cluster.primary.query('DROP TABLE IF EXISTS shapes; CREATE TABLE shapes AS SELECT 1 AS id, 2 AS n')
    await cluster.sync()
    const { raw } = stage.open({ size: 1 })
    const statement = { name: 'shapes', text: 'SELECT shapes.*, port FROM shapes, answering_server' }
    const read = async () => (await withRequest<any>(() => raw.query(statement))).rows
    const { port } = cluster.replicas[0]!
    expect(await read()).toEqual([{ id: 1, n: 2, port }])
    await cluster.primary.query(`ALTER TABLE shapes ${change}`)
    await cluster.sync()
    expect(await read()).toMatchObject([row])
    const retries = record({ router: routerOf(raw) }, 'retry')
    for (let count = 0; count < 5; count++) expect(await read()).toEqual([{ ...row, port }])
    expect(retries).toEqual([])
  })
}

onServers(
  BOTH_FAMILIES,
  (servers) => {
    beforeAll(async () => {
      await servers.cluster.primary.query(`${NOTES_SCHEMA[servers.dialect]}; ${SCHEMA[servers.dialect]}`)
      await servers.cluster.sync()
    })
    onBothPools(servers, givingBack)
    describe('across servers', () => acrossServers(poolStage(servers, true)))
  },
  { replicas: 1 },
)
