import { withPrimary, withRequest } from 'readsplit'
import { beforeAll, describe, expect, test } from 'vitest'
import { waitFor } from '../cluster'
import { failureOf } from '../support/failure'
import { ALL_SERVERS, onServers, uniqueEmail } from '../support/matrix'
import { PORT_SQL } from '../support/schema'
import { captureWarnings } from '../support/warnings'
import { onBothPools, type PoolStage, type Sender } from './stage'

const IN_TURN = { strategy: 'round-robin' } as const
const TENANT = "SELECT coalesce(current_setting('app.tenant', true), '')"
/** What follows it is not taken for the set-up of a new client. */
const READ = 'SELECT name FROM place'
const ZONE = 'SELECT @@time_zone'

type Step = string | [sql: string, ...values: unknown[]]
/** What is sent, then a read and its answer. `true` says that replicas must still serve that client. */
type Case = [name: string, steps: Step[], read: string, answer: unknown, routable?: true]

/** A step that starts with `!` fails. */
const CASES: Record<string, Case[]> = {
  postgres: [
    ['SET', ["SET app.tenant = 'a'"], TENANT, 'a', true],
    [
      'the last of several',
      ["SET app.tenant = 'a'", "SET app.tenant TO 'b'", "SET app.tenant = 'a'"],
      TENANT,
      'a',
      true,
    ],
    ['set_config', [["SELECT set_config('app.tenant', $1, false)", 'a']], TENANT, 'a', true],
    ['set_config with a named parameter', [['SELECT set_config($1, $2, false)', 'app.tenant', 'a']], TENANT, 'a'],
    ['set_config with only parameters', [['SELECT set_config($1, $2, $3)', 'app.tenant', 'a', false]], TENANT, 'a'],
    [
      'set_config after SET',
      ["SET app.tenant = 'a'", "SELECT set_config('APP.tenant', 'b', false)"],
      TENANT,
      'b',
      true,
    ],
    ['set_config from a row', ["SELECT set_config('app.tenant', id::text, false) FROM answering_server"], TENANT, '1'],
    ['set_config that never runs', ["SELECT set_config('app.tenant', 'a', false) WHERE false"], TENANT, ''],
    ['a local set_config', ["SELECT set_config('app.tenant', 'a', true)"], TENANT, '', true],
    ['a setting from a DO block', ["DO $$ BEGIN PERFORM set_config('app.tenant', 'a', false); END $$"], TENANT, 'a'],
    ['a setting in a write', ["INSERT INTO log SELECT set_config('app.tenant', 'a', false)"], TENANT, 'a'],
    ['set_config of a call', ["SELECT set_config('app.tenant', concat('a', true), false)"], TENANT, 'at'],
    [
      'an update of pg_settings',
      ["UPDATE pg_settings SET setting = '5MB' WHERE name = 'work_mem'"],
      "SELECT current_setting('work_mem')",
      '5MB',
    ],
    ['a tenant that a function signs out', [READ, "SET app.tenant = 'a'", 'SELECT sign_out()'], TENANT, ''],
    [
      'a tenant signed out in a transaction',
      [READ, 'BEGIN', "SET app.tenant = 'a'", 'SELECT sign_out()', 'COMMIT'],
      TENANT,
      '',
    ],
    [
      'a tenant after a function',
      [READ, "SET app.tenant = 'a'", 'SELECT sign_out()', "SET app.tenant = 'b'"],
      TENANT,
      'b',
      true,
    ],
    ...['stable_sign_in', 'wrapped_sign_in', 'atomic_sign_in'].map(
      (name): Case => [`a tenant from ${name}()`, [READ, "SET app.tenant = 'a'", `SELECT ${name}('b')`], TENANT, 'b'],
    ),
    [
      'nothing, after a stable function',
      [READ, "SET app.tenant = 'a'", "SELECT local_sign_in('b')"],
      TENANT,
      'a',
      true,
    ],
    ['a time zone and then a function', [READ, "SET timezone = 'UTC'", 'SELECT sign_out()'], TENANT, '', true],
    ['a SET rolled back in a longer text', ['BEGIN', "SET app.tenant = 'a'", 'ROLLBACK; BEGIN', 'COMMIT'], TENANT, ''],
    ['a SET committed in a longer text', ['BEGIN', "SET app.tenant = 'a'", 'COMMIT; BEGIN', 'ROLLBACK'], TENANT, 'a'],
    [
      'a SET under a savepoint whose name is used twice',
      ['BEGIN', 'SAVEPOINT s', "SET app.tenant = 'a'", 'SAVEPOINT s', 'RELEASE s', 'ROLLBACK TO s', 'COMMIT'],
      TENANT,
      '',
    ],
    ['RESET', ["SET app.tenant = 'a'", 'RESET app.tenant'], TENANT, '', true],
    ['RESET ALL', ["SET app.tenant = 'a'", 'RESET ALL'], TENANT, '', true],
    ['DISCARD ALL', ["SET app.tenant = 'a'", 'CREATE TEMP TABLE t (n int)', 'DISCARD ALL'], TENANT, '', true],
    ['a SET that failed', ["SET app.tenant = 'a'", "!SET work_mem = 'x'"], TENANT, 'a', true],
    ['two in one text', ["SET app.other = 'x'; SET app.tenant = 'a'"], TENANT, 'a', true],
    ['SET beside a write', ["SET app.tenant = 'a'; INSERT INTO log VALUES ('once')"], TENANT, 'a'],
    ['SET in a text that fails', ["!SET app.tenant = 'a'; SELECT 1 / 0"], TENANT, ''],
    ['SET committed in a text that fails', ["!BEGIN; SET app.tenant = 'a'; COMMIT; SELECT 1 / 0"], TENANT, 'a'],
    ['SET LOCAL', ['BEGIN', "SET LOCAL app.tenant = 'a'", 'COMMIT'], TENANT, '', true],
    ['a committed SET', ['BEGIN', "SET app.tenant = 'a'", 'COMMIT'], TENANT, 'a'],
    ['a SET rolled back', ["SET app.tenant = 'a'", 'BEGIN', "SET app.tenant = 'b'", 'ROLLBACK'], TENANT, 'a'],
    ['a SET in a failed transaction', ['BEGIN', "SET app.tenant = 'a'", '!SELECT 1 / 0', 'COMMIT'], TENANT, ''],
    [
      'a SET rolled back to a savepoint',
      ['BEGIN', "SET app.tenant = 'a'", 'SAVEPOINT s', "SET app.tenant = 'b'", 'ROLLBACK TO s', 'COMMIT'],
      TENANT,
      'a',
    ],
    ['a SET in a read-only transaction', ['BEGIN READ ONLY', "SET app.tenant = 'a'", 'COMMIT'], TENANT, 'a'],
    ['RESET ALL rolled back', ["SET app.tenant = 'a'", 'BEGIN', 'RESET ALL', 'ROLLBACK'], TENANT, 'a'],
    ['SET ROLE', ['SET ROLE tenant'], 'SELECT current_user::text', 'tenant', true],
    ['SET ROLE through RESET ALL', ['SET ROLE tenant', 'RESET ALL'], 'SELECT current_user::text', 'tenant', true],
    ['RESET ROLE', ['SET ROLE tenant', 'RESET ROLE'], 'SELECT current_user::text', 'app', true],
    ['search_path', ['SET search_path TO other, public'], 'SELECT name FROM place', 'other', true],
    ['SET SCHEMA', ['SET search_path TO public', "SET SCHEMA 'other'"], 'SELECT name FROM place', 'other', true],
    ['SET TIME ZONE', ["SET TIME ZONE 'Asia/Tokyo'"], "SELECT current_setting('timezone')", 'Asia/Tokyo', true],
    ['a temporary table', ["CREATE TEMP TABLE place AS SELECT 'temp' AS name"], 'SELECT name FROM place', 'temp'],
    ['SELECT INTO TEMP', ["SELECT 'temp' AS name INTO TEMP place"], 'SELECT name FROM place', 'temp'],
    ['a table in pg_temp', ["CREATE TABLE pg_temp.place AS SELECT 'temp' AS name"], 'SELECT name FROM place', 'temp'],
    [
      'a temporary view',
      ["CREATE OR REPLACE TEMP VIEW place AS SELECT 'temp' AS name"],
      'SELECT name FROM place',
      'temp',
    ],
    ['nothing, after a write', ["INSERT INTO log VALUES ('x')"], TENANT, '', true],
    ['nothing, after a transaction', ['BEGIN', "UPDATE log SET line = 'y'", 'COMMIT'], TENANT, '', true],
  ],
  mysql: [
    ['SET', ["SET time_zone = '+01:00'"], ZONE, '+01:00', true],
    [
      'the last of several',
      ["SET time_zone = '+01:00'", "SET @@session.time_zone = '+02:00'", "SET time_zone = '+01:00'"],
      ZONE,
      '+01:00',
      true,
    ],
    ['SET with a value', [['SET SESSION time_zone = ?', '+01:00']], ZONE, '+01:00', true],
    ['a list', ["SET sql_mode = '', time_zone = '+01:00'", "SET sql_mode = 'ANSI_QUOTES'"], ZONE, '+01:00', true],
    ['DEFAULT', ["SET time_zone = '+01:00'", 'SET time_zone = DEFAULT'], ZONE, 'SYSTEM', true],
    ['a SET that failed', ["SET time_zone = '+01:00'", "!SET time_zone = 'x'"], ZONE, '+01:00', true],
    ['a SET rolled back', ['BEGIN', "SET time_zone = '+01:00'", 'ROLLBACK'], ZONE, '+01:00'],
    [
      'a SET in a read-only transaction',
      ['START TRANSACTION READ ONLY', "SET time_zone = '+01:00'", 'COMMIT'],
      ZONE,
      '+01:00',
    ],
    ['SET in a text that fails', ["!SET time_zone = '+01:00'; SELECT * FROM no_such_table"], ZONE, '+01:00'],
    ['SET beside a write', ["SET time_zone = '+01:00'; INSERT INTO log VALUES ('once')"], ZONE, '+01:00'],
    ['SET in a versioned comment', ["/*!40103 SET time_zone = '+01:00' */"], ZONE, '+01:00'],
    [
      'SET from an expression',
      ["SET time_zone = (SELECT CONCAT('+0', id, ':00') FROM answering_server)"],
      ZONE,
      '+01:00',
    ],
    ['SET from a variable', ["SET @zone = '+01:00'", 'SET time_zone = @zone', "SET @zone = 'x'"], ZONE, '+01:00'],
    ['SET through EXECUTE', [`PREPARE s FROM "SET time_zone = '+01:00'"`, 'EXECUTE s'], ZONE, '+01:00'],
    ['two SETs of which the last fails', ["!SET time_zone = '+01:00'; SET sql_mode = 'x'"], ZONE, '+01:00'],
    [
      'a tenant that a procedure replaces',
      [READ, "SET @tenant = 'a'", 'CALL sign_in()'],
      'SELECT name FROM current_tenant',
      'b',
    ],
    [
      'a tenant that is worked out',
      [READ, "SET @tenant = 'a'", "SET @tenant = LOWER('B')"],
      'SELECT name FROM current_tenant',
      'b',
    ],
    ['a first tenant that is worked out', [READ, "SET @tenant = LOWER('B')"], 'SELECT name FROM current_tenant', 'b'],
    ...["'", '"', '`'].map(
      (quote): Case => [
        `variables in ${quote} quotes`,
        [READ, `SET @${quote}tenant${quote} = 'a'`, `SET @${quote}user${quote} = 1`],
        'SELECT name FROM current_tenant',
        'a',
        true,
      ],
    ),
    [
      'a tenant in quotes that a procedure replaces',
      [READ, "SET @'tenant' = 'a'", 'CALL sign_in()'],
      'SELECT name FROM current_tenant',
      'b',
    ],
    [
      'a procedure in a read-only transaction',
      [READ, "SET @tenant = 'a'", 'SELECT 1', 'START TRANSACTION READ ONLY', 'CALL sign_in()', 'COMMIT'],
      'SELECT name FROM current_tenant',
      'b',
    ],
    ['SET NAMES', ['SET NAMES latin1'], 'SELECT @@character_set_client', 'latin1', true],
    ['USE', ['USE app_other'], 'SELECT name FROM place', 'other', true],
    ['USE and back', ['USE app_other', 'USE `app`'], 'SELECT name FROM place', 'main', true],
    ['a variable', ["SET @tenant = 'a'"], 'SELECT @tenant', 'a'],
    ['a variable behind a function', ["SET @tenant = 'a'"], 'SELECT name FROM current_tenant', 'a'],
    ['a variable that counts', ['SET @n = 1', 'SET @n = @n + 1', 'SET @n = @n + 1'], 'SELECT @n', 3],
    ['a variable from a read', ["SELECT @tenant := 'a'"], 'SELECT name FROM current_tenant', 'a'],
    ['SELECT INTO a variable', ["SELECT 'a' INTO @tenant"], 'SELECT name FROM current_tenant', 'a'],
    ['a temporary table', ["CREATE TEMPORARY TABLE place AS SELECT 'temp' AS name"], 'SELECT name FROM place', 'temp'],
    ['nothing, after a write', ["INSERT INTO log VALUES ('x')"], ZONE, 'SYSTEM', true],
    ['nothing, after a transaction', ['BEGIN', "UPDATE log SET line = 'y'", 'COMMIT'], ZONE, 'SYSTEM', true],
  ],
}

const SCHEMA = {
  postgres: `
    CREATE ROLE tenant; GRANT tenant TO app; SET ROLE app;
    CREATE TABLE log (line text);
    CREATE TABLE place AS SELECT 'main' AS name;
    CREATE FUNCTION sign_out() RETURNS text LANGUAGE sql AS $$ SELECT set_config('app.tenant', '', false) $$;
    CREATE FUNCTION stable_sign_in(t text) RETURNS text STABLE LANGUAGE sql AS $$ SELECT set_config('app.tenant', t, false) $$;
    CREATE FUNCTION wrapped_sign_in(t text) RETURNS text STABLE LANGUAGE plpgsql AS $$ BEGIN RETURN public.Stable_Sign_In (t); END $$;
    CREATE FUNCTION atomic_sign_in(t text) RETURNS text STABLE RETURN set_config('app.tenant', t, false);
    CREATE FUNCTION local_sign_in(t text) RETURNS text STABLE LANGUAGE sql AS $$ SELECT set_config('app.tenant', t, true) $$;
    CREATE FUNCTION sign_in() RETURNS text LANGUAGE sql AS $$ SELECT set_config('app.tenant', 'b', false) $$;
    CREATE SCHEMA other;
    CREATE TABLE other.place AS SELECT 'other' AS name`,
  mysql: `
    CREATE TABLE log (line TEXT);
    CREATE TABLE place AS SELECT 'main' AS name;
    CREATE DATABASE app_other;
    CREATE TABLE app_other.place AS SELECT 'other' AS name;
    CREATE FUNCTION tenant() RETURNS TEXT NO SQL RETURN @tenant;
    CREATE PROCEDURE sign_in() SET @tenant = 'b';
    CREATE VIEW current_tenant AS SELECT tenant() AS name`,
}

async function send(client: Sender, step: Step) {
  const [sql, ...values] = typeof step === 'string' ? [step] : step
  if (sql.startsWith('!')) await failureOf(client.rows(sql.slice(1)))
  else await client.rows(sql, values.length > 0 ? values : undefined)
}

/** The distinct answers of each server that a client can be sent to. */
async function answersOf(client: Sender, read: string) {
  const ask = () => withRequest(() => client.value(read))
  return [...new Set([await ask(), await ask(), await withPrimary(ask)])]
}

function settings(stage: PoolStage) {
  const open = (size: number) =>
    stage.open({ size, ...(stage.kind !== 'postgres' && { multipleStatements: true }) }, IN_TURN)

  test.each(CASES[stage.dialect]!)(
    '%s stays with its client, and with no other',
    async (_, steps, read, answer, routable) => {
      const pool = open(2)
      const [client, other] = [await pool.connect(), await pool.connect()]
      expect(await withRequest(other.role)).toBe(stage.reader)
      const untouched = await withRequest(() => other.value(read))
      // One replica's connection is older than the state, and the other's newer.
      await withRequest(client.role)
      for (const step of steps) await withRequest(() => send(client, step))
      expect(await answersOf(client, read)).toEqual([answer])
      expect(await withRequest(() => other.value(read))).toBe(untouched)
      client.release()
      expect(await answersOf(pool, read)).toEqual([answer])
      if (routable) expect(await withRequest(pool.role)).toBe(stage.reader)
    },
  )

  test('a value that is worked out once is the same on every server', async () => {
    const pool = open(1)
    const isPostgres = stage.kind === 'postgres'
    await pool.rows(isPostgres ? "SELECT set_config('app.tenant', random()::text, false)" : 'SET @tenant = RAND()')
    expect(await answersOf(pool, isPostgres ? TENANT : 'SELECT name FROM current_tenant')).toHaveLength(1)
  })

  test('tenants that take turns on a few clients each see their own setting', async () => {
    const pool = open(3)
    const [set, read] =
      stage.kind === 'postgres' ? ["SELECT set_config('app.tenant', $1, false)", TENANT] : ['SET time_zone = ?', ZONE]
    const tenants = Array.from({ length: 150 }, (_, n) => `+0${n % 7}:${10 + (n % 50)}`)
    const seen = tenants.map((tenant, n) =>
      pool.lend(async (client) => {
        await client.rows(set, [tenant])
        return n % 4 === 0 ? withPrimary(() => client.value(read)) : client.value(read)
      }),
    )
    expect(await Promise.all(seen)).toEqual(tenants)
    expect(await withRequest(pool.role)).toBe(stage.reader)
  })

  test.each([[[]], [['sign_in']]])(
    'a listener signs each borrower in through code, with functions.write %j',
    async (write) => {
      const pool = stage.open({ size: 2 }, { functions: { write } })
      const [signIn, read] =
        stage.kind === 'postgres' ? ['SELECT sign_in()', TENANT] : ['CALL sign_in()', 'SELECT name FROM current_tenant']
      await withRequest(() => pool.rows(READ))
      pool.raw.on('acquire', (client: any) => void client.query(signIn))
      expect(await pool.lend((client) => client.value(read))).toBe('b')
    },
  )

  test('a setting outlasts the loss of a replica’s connection', async () => {
    const client = await open(1).connect()
    const [, [set], read, answer] = CASES[stage.dialect]![0]!
    await withRequest(() => send(client, set!))
    await answersOf(client, read)
    await Promise.all(stage.cluster.replicas.map((replica) => replica.terminateConnections()))
    expect(await answersOf(client, read)).toEqual([answer])
  })

  test('a setting that names what replicas do not have yet is in force', async () => {
    const client = await open(1).connect()
    const name = `app_${stage.reader}`
    await withRequest(client.role)
    await stage.cluster.pause()
    const [create, set, read] =
      stage.kind === 'postgres'
        ? [`CREATE ROLE ${name}; GRANT ${name} TO app`, `SET ROLE ${name}`, 'SELECT current_user::text']
        : [`CREATE DATABASE ${name}`, `USE ${name}`, 'SELECT DATABASE()']
    await stage.cluster.primary.adminQuery(create)
    await withRequest(() => client.rows(set))
    expect(await answersOf(client, read)).toEqual([name])
  })

  test('a setting that the primary has come to refuse costs one statement at most', async () => {
    const pool = open(1)
    const name = `app_gone_${stage.reader}`
    const [create, set, drop] =
      stage.kind === 'postgres'
        ? [
            `CREATE ROLE ${name}; GRANT ${name} TO app`,
            `SELECT set_config('role', '${name}', false)`,
            `DROP ROLE ${name}`,
          ]
        : [`CREATE DATABASE ${name}`, `USE ${name}`, `DROP DATABASE ${name}`]
    await stage.cluster.primary.adminQuery(create)
    await stage.cluster.sync()
    await withRequest(() => pool.rows(set))
    await stage.cluster.primary.adminQuery(drop)
    const ask = () => pool.lend((client) => withPrimary(client.role))
    await Promise.allSettled([ask()])
    expect(await ask()).toBe('primary')
  })

  test('only state that cannot be repeated is warned about', async () => {
    const warnings = captureWarnings('READSPLIT_CONNECTION_SETUP')
    const pool = open(1)
    await withRequest(() => send(pool, CASES[stage.dialect]![0]![1][0]!))
    await withRequest(pool.role)
    expect(warnings).toEqual([])
    await withRequest(() => pool.rows('CREATE TEMPORARY TABLE scratch (n int)'))
    expect([await withRequest(pool.role), warnings]).toEqual([stage.reader, []])
    const computed =
      stage.kind === 'postgres' ? "SELECT set_config('app.at', now()::text, false)" : 'SET timestamp = UNIX_TIMESTAMP()'
    await withRequest(() => pool.rows(computed))
    expect(await withRequest(pool.role)).toBe('primary')
    expect(warnings).toHaveLength(stage.routed ? 1 : 0)
  })
}

function transactions(stage: PoolStage) {
  const { open, reader } = stage
  const isPostgres = stage.kind === 'postgres'
  const insert = (email: string) => `INSERT INTO users (email) VALUES ('${email}')`
  const count = (email: string) =>
    `SELECT count(*)${isPostgres ? '::int' : ''} AS n FROM users WHERE email = '${email}'`
  const stored = async (email: string) => (await stage.cluster.primary.query(count(email)))[0]!.n

  const OPENINGS = isPostgres
    ? [['BEGIN'], ['BEGIN; SELECT 1'], ['BEGIN', 'COMMIT AND CHAIN'], ['BEGIN', 'COMMIT; BEGIN']]
    : [
        ['BEGIN'],
        ['BEGIN; SELECT 1'],
        ['BEGIN', 'COMMIT AND CHAIN'],
        ['SET autocommit = 0'],
        ['SET autocommit = 0', 'COMMIT'],
      ]

  test.each(OPENINGS.map((steps) => [steps]))(
    'a transaction from %j that is open at release stays open',
    async (steps) => {
      const pool = open({ size: 1, ...(!isPostgres && { multipleStatements: true }) })
      const email = uniqueEmail()
      expect(await withRequest(pool.role)).toBe(reader)
      await pool.lend(async (client) => {
        for (const step of [...steps, insert(email)]) await client.rows(step)
      })
      expect(await withRequest(() => pool.value(count(email)))).toBe(1)
      expect(await stored(email)).toBe(0)
      await stage.cluster.pause()
      await withRequest(async () => {
        await pool.rows('COMMIT')
        expect([await stored(email), await pool.value(count(email))]).toEqual([1, 1])
      })
      // With autocommit off, that last read began another transaction.
      if (!isPostgres) await pool.rows('SET autocommit = 1')
    },
  )

  test('a client sees its own write, with no request around it', async () => {
    const client = await open().connect()
    const email = uniqueEmail()
    await stage.cluster.pause()
    expect(await client.role()).toBe(reader)
    await client.rows(insert(email))
    expect(await client.value(count(email))).toBe(1)
  })

  test('a client that is released with statements still to run finishes them first', async () => {
    const pool = open({ size: 1 })
    const email = uniqueEmail()
    const client = await pool.connect()
    const sent = Promise.all([client.rows('BEGIN'), client.rows(insert(email)), client.rows('ROLLBACK')])
    client.release()
    expect(await withRequest(() => pool.value(count(email)))).toBe(0)
    await sent
    expect(await stored(email)).toBe(0)
    expect(await withRequest(pool.role)).toBe(reader)
  })

  test('a read-only transaction stays on one server, and the client can write after it', async () => {
    const client = await open({}, IN_TURN).connect()
    const email = uniqueEmail()
    await client.rows('START TRANSACTION READ ONLY')
    const port = () => client.value(PORT_SQL[stage.dialect])
    const first = await port()
    expect([await stage.roleOf(first), await port(), await withPrimary(port)]).toEqual([reader, first, first])
    const refusal = isPostgres ? '25006' : 'ER_CANT_EXECUTE_IN_READ_ONLY_TRANSACTION'
    expect(await failureOf(client.rows(insert(email)))).toMatchObject({
      code: stage.routed ? 'READSPLIT_READ_ONLY' : refusal,
    })
    await client.rows('ROLLBACK')
    await client.rows(insert(email))
    expect(await stored(email)).toBe(1)
  })

  const SET_UPS: [Step[], read: string][] = isPostgres
    ? [
        [["SET LOCAL app.tenant = 'b'", 'SELECT pg_advisory_xact_lock(9)'], TENANT],
        [[['SELECT set_config($1, $2, $3)', 'app.tenant', 'b', true]], TENANT],
        [[['SELECT set_config(e->>0, e->>1, true) FROM json_array_elements($1) e', '[["app.tenant","b"]]']], TENANT],
        [['SELECT sign_in()'], TENANT],
        [["SELECT stable_sign_in('b')"], TENANT],
      ]
    : [
        [['CALL sign_in()'], 'SELECT name FROM current_tenant'],
        [["SET @tenant = LOWER('B')"], 'SELECT name FROM current_tenant'],
      ]

  test.each(SET_UPS)('a read-only transaction that opens with %j runs on the primary', async (steps, read) => {
    const client = await open().connect()
    await client.rows('START TRANSACTION READ ONLY')
    for (const step of steps) await send(client, step)
    expect([await client.value(read), await client.role()]).toEqual(['b', 'primary'])
    const refusal = isPostgres ? '25006' : 'ER_CANT_EXECUTE_IN_READ_ONLY_TRANSACTION'
    expect(await failureOf(client.rows(insert(uniqueEmail())))).toMatchObject({ code: refusal })
    await client.rows('ROLLBACK')
    const stillOpen = isPostgres
      ? "SELECT 1 FROM pg_stat_activity WHERE state = 'idle in transaction'"
      : 'SELECT 1 FROM information_schema.innodb_trx WHERE trx_is_read_only'
    for (const replica of stage.cluster.replicas) expect(await replica.adminQuery(stillOpen)).toEqual([])
  })

  test('a serializable read-only transaction runs', async () => {
    const client = await open().connect()
    const steps = isPostgres
      ? ['BEGIN ISOLATION LEVEL SERIALIZABLE READ ONLY']
      : ['SET TRANSACTION ISOLATION LEVEL SERIALIZABLE', 'START TRANSACTION READ ONLY']
    for (const step of steps) await client.rows(step)
    expect(await client.role()).toBe('primary')
  })

  test('a lock is taken on the primary, and kept until its client gives it up', async () => {
    const pool = open()
    const [take, give] = isPostgres
      ? ['SELECT pg_try_advisory_lock(7)::int', 'SELECT pg_advisory_unlock(7)::int AS n']
      : ["SELECT GET_LOCK('seven', 0)", "SELECT RELEASE_LOCK('seven') AS n"]
    const [holder, rival] = [await pool.connect(), await pool.connect()]
    await holder.role()
    expect([await holder.value(take), await rival.value(take)]).toEqual([1, 0])
    expect(await stage.cluster.primary.query(`${take} AS n`)).toEqual([{ n: 0 }])
    expect([await holder.value(give), await rival.value(take), await rival.value(give)]).toEqual([1, 1, 1])
  })

  test.each([
    ['a transaction', 'BEGIN'],
    ['a temporary table', 'CREATE TEMPORARY TABLE users (email text)'],
    ['a lock', isPostgres ? 'SELECT pg_advisory_lock(8)' : "SELECT GET_LOCK('eight', 0)"],
  ])('a client that loses its connection with %s does not go on without it', async (_, step) => {
    const pool = open({ size: 1 })
    const client = await pool.connect()
    const email = uniqueEmail()
    let reported = false
    client.raw.on('error', () => (reported = true))
    await client.rows(step)
    await stage.cluster.primary.terminateConnections()
    await waitFor(() => reported, 'the client to report the loss')
    await failureOf(client.rows(insert(email)))
    await failureOf(client.role())
    client.release()
    expect(await stored(email)).toBe(0)
    expect(await withRequest(pool.role)).toBe(reader)
  })

  test('a write whose connection is lost fails once, and the pool goes on', async () => {
    const pool = open({ size: 1 })
    const sleep = isPostgres ? 'pg_sleep(30)::text' : 'SLEEP(30)'
    const write = failureOf(withRequest(() => pool.rows(`INSERT INTO log SELECT ${sleep}`)))
    await waitFor(() => stage.sleepersOn(stage.cluster.primary), 'the write to start')
    await stage.cluster.primary.terminateConnections()
    expect((await write).code).toMatch(/57P01|PROTOCOL_CONNECTION_LOST|ER_CONNECTION_KILLED|ECONNRESET/)
    expect(await withPrimary(pool.role)).toBe('primary')
  })
}

onServers(ALL_SERVERS, (servers) => {
  beforeAll(async () => {
    await servers.cluster.primary.adminQuery(SCHEMA[servers.dialect])
    await servers.cluster.sync()
  })
  onBothPools(servers, (stage) => {
    describe('settings', () => settings(stage))
    describe('transactions', () => transactions(stage))
  })
})
