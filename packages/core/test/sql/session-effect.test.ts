import { describe, expect, test } from 'vitest'
import { analyse, LONGEST_STATEMENT } from '../../src/sql/analyse.ts'
import { innerRead } from '../../src/sql/inner-read.ts'
import { outline } from '../../src/sql/outline.ts'
import { type Residue, residueOf } from '../../src/sql/residue.ts'
import type { Dialect } from '../../src/sql/statement.ts'

const residue = (sql: string, dialect: Dialect) => residueOf(sql, dialect, analyse(sql, dialect))

describe('outline', () => {
  test('leaves out comments, case and quotes, and numbers the strings', () => {
    expect(outline(`/* SET x */ Set "App".a.b = 'x; y' -- z\n; ; SELECT $$;$$, $1`, 'postgres')).toEqual({
      statements: ["set app.a.b = '0", "select '1 , $1"],
      strings: ["'x; y'", '$$;$$'],
      isWellFormed: true,
    })
  })

  test('reads each dialect’s own strings and comments', () => {
    const sql = String.raw`SET a = 'x\'; SET b = 1; -- '`
    expect(outline(sql, 'postgres').statements).toEqual(["set a = '0", 'set b = 1'])
    expect(outline(sql, 'mysql').statements).toEqual(["set a = '0"])
    expect(outline('USE `App` # ; USE b', 'mysql').statements).toEqual(['use app'])
  })

  test('says when a text is cut short', () => {
    expect(outline("SELECT 1; SELECT 'x", 'postgres')).toMatchObject({ statements: ['select 1'], isWellFormed: false })
  })
})

const KINDS: Record<Dialect, Partial<Record<Residue['kind'], string[]>>> = {
  postgres: {
    none: [
      "SELECT 'SET a = 1'",
      'UPDATE t SET a = 1',
      'SET LOCAL a = 1',
      'SET TRANSACTION READ ONLY',
      "SELECT set_config('a', concat('b', false), true)",
      'CREATE TEMP TABLE t (n int) ON COMMIT DROP',
      'DECLARE c CURSOR FOR SELECT 1',
      'BEGIN',
    ],
    reset: ['discard  ALL;'],
    computed: ["SELECT set_config('a', now()::text, false)", 'SELECT set_config($1, $2, $3)'],
    local: [
      'LISTEN news',
      'SELECT pg_try_advisory_lock(1)',
      'DECLARE c CURSOR WITH HOLD FOR SELECT 1',
      'SET default_transaction_read_only = off',
      'SET SESSION CHARACTERISTICS AS TRANSACTION READ WRITE',
    ],
    'temporary-table': ['CREATE TEMP TABLE t (n int)', 'SELECT 1 INTO TEMPORARY t', 'CREATE TABLE pg_temp.t (n int)'],
    opaque: ['CALL p()', 'DO $$ BEGIN END $$', 'EXECUTE s', `SELECT '${'x'.repeat(LONGEST_STATEMENT)}'`],
    unrepeatable: ['SET a = 1; DELETE FROM t', "INSERT INTO t SELECT set_config('a', 'b', false)", "SET a = 'x"],
    'read-only-transaction': ['BEGIN READ ONLY', 'START TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ ONLY'],
    commit: ['COMMIT', 'END', 'COMMIT AND CHAIN'],
    rollback: ['ROLLBACK', 'ABORT'],
    'partial-end': ['ROLLBACK TO s', 'COMMIT; BEGIN'],
  },
  mysql: {
    none: ['INSERT INTO t SET a = 1', 'SET TRANSACTION ISOLATION LEVEL SERIALIZABLE', "SET PASSWORD = 'x'"],
    computed: [
      'SET time_zone = @zone',
      'SET timestamp = UNIX_TIMESTAMP()',
      'SET @a = 1, sql_mode = LOWER(@b)',
      'SET @a = @a + 1',
      'SET @a = CURRENT_TIMESTAMP',
    ],
    local: [
      'SET GLOBAL a = 1',
      'SET SESSION TRANSACTION READ WRITE',
      'SET tx_read_only = 0',
      "SELECT GET_LOCK('a', 0)",
    ],
    opaque: ['CALL p()', 'SELECT @a := 1', 'SELECT 1 INTO @a'],
    unrepeatable: ['SET autocommit = 0', 'SET GLOBAL a = 1, SESSION b = 2', 'USE a; DELETE FROM t'],
    'follow-up': ['SHOW WARNINGS', 'SELECT FOUND_ROWS() AS n', 'SELECT @@warning_count'],
  },
}

describe.each(['postgres', 'mysql'] as const)('what a text leaves on %s', (dialect) => {
  test.each(Object.entries(KINDS[dialect]))('%s', (kind, texts) => {
    expect(texts.filter((sql) => residue(sql, dialect).kind !== kind)).toEqual([])
  })
})

test.each([
  ['postgres', "SET SESSION App.Tenant TO 'a'", ['app.tenant']],
  ['postgres', 'RESET ROLE', ['role']],
  ['postgres', 'SET a = 1; SET b = 2', ['a', 'b']],
  ['postgres', "SELECT set_config('A.b', $1, false), pg_catalog.set_config($2, $3, false)", ['a.b', 1]],
  ['mysql', 'USE app', ['use']],
  ['mysql', "SET time_zone = '+01:00', autocommit = 1", ['time_zone', 'autocommit']],
] as const)('on %s, %s is a setting of %j', (dialect, sql, names) => {
  expect(residue(sql, dialect)).toMatchObject({ kind: 'setting', names })
})

test.each([
  ['DECLARE "c" BINARY NO SCROLL CURSOR WITHOUT HOLD FOR SELECT a FROM t', 'read'],
  ['FETCH FORWARD 10 FROM c;', 'read'],
  ['COPY public.t (a, b) TO STDOUT WITH (FORMAT csv)', 'read'],
  ['COPY (SELECT a FROM t)\nTO STDOUT (FORMAT csv)', 'read'],
  ['DECLARE c CURSOR FOR SELECT a FROM t FOR UPDATE', 'write'],
  ['COPY (DELETE FROM t RETURNING a) TO STDOUT', 'write'],
  ["COPY (SELECT 1) TO PROGRAM 'cat' -- ) TO STDOUT", 'write'],
  ['DECLARE c CURSOR WITH HOLD FOR SELECT 1', undefined],
  ['CLOSE c; COMMIT; DELETE FROM t', undefined],
  ["COPY t TO '/file'", undefined],
  ['COPY t FROM STDIN', undefined],
])('the query inside %s is taken for: %s', (sql, effect) => {
  const query = innerRead(sql)
  expect(query && analyse(query, 'postgres').effect).toBe(effect)
})
