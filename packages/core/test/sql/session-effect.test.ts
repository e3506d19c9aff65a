import { describe, expect, test } from 'vitest'
import { analyse, LONGEST_STATEMENT } from '../../src/sql/analyse.ts'
import { innerRead } from '../../src/sql/inner-read.ts'
import { outline } from '../../src/sql/outline.ts'
import { NO_EFFECT, sessionEffectOf } from '../../src/sql/session-effect.ts'
import type { Dialect } from '../../src/sql/statement.ts'

const effectOf = (sql: string, dialect: Dialect, parameters?: unknown[]) =>
  sessionEffectOf({ statement: analyse(sql, dialect), sql, parameters }, dialect)

const FLAGS = ['isRepeatable', 'isLocal', 'isOpaque', 'holdsResource', 'makesTemporaryTable', 'isFollowUp'] as const

/** What a text leaves, in a word or two. */
function summary(sql: string, dialect: Dialect) {
  const effect = effectOf(sql, dialect)
  const words = [...FLAGS.filter((flag) => effect[flag]), effect.computed.length > 0 && 'computed', effect.transaction]
  return words.filter(Boolean).join(' ') || 'nothing'
}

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

const LEAVES: Record<Dialect, Record<string, string[]>> = {
  postgres: {
    nothing: [
      "SELECT 'SET a = 1'",
      'UPDATE t SET a = 1',
      "SELECT set_config('a', concat('b', false), true)",
      'CREATE TEMP TABLE t (n int) ON COMMIT DROP',
      'DECLARE c CURSOR FOR SELECT 1',
      'BEGIN',
      'CALL p()',
    ],
    isRepeatable: ['discard  ALL;', 'SET a = 1; SET LOCAL b = 2', "SELECT set_config('a.b', 'c', false)"],
    isLocal: ['SET LOCAL a = 1', 'SET TRANSACTION READ ONLY', "SELECT set_config('a.b', 'c', true)"],
    computed: ["SELECT set_config('a', now()::text, false)", "SELECT set_config('a.b', name, false) FROM t"],
    holdsResource: [
      'LISTEN news',
      'SELECT pg_try_advisory_lock(1)',
      'DECLARE c CURSOR WITH HOLD FOR SELECT 1',
      'SET default_transaction_read_only = off',
      'SET SESSION CHARACTERISTICS AS TRANSACTION READ WRITE',
    ],
    makesTemporaryTable: ['CREATE TEMP TABLE t (n int)', 'SELECT 1 INTO TEMPORARY t', 'CREATE TABLE pg_temp.t (n int)'],
    isOpaque: [
      'DO $$ BEGIN END $$',
      'EXECUTE s',
      `SELECT '${'x'.repeat(LONGEST_STATEMENT)}'`,
      'SET a = 1; DELETE FROM t',
      "INSERT INTO t SELECT set_config('a', 'b', false)",
      "UPDATE pg_settings SET setting = 'a' WHERE name = 'search_path'",
      "SET a = 'x",
    ],
    'begin-read-only': ['BEGIN READ ONLY', 'START TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ ONLY'],
    commit: ['COMMIT', 'END', 'COMMIT AND CHAIN'],
    rollback: ['ROLLBACK', 'ABORT'],
    'partial-end': ['ROLLBACK TO s', 'COMMIT; BEGIN'],
  },
  mysql: {
    nothing: ['INSERT INTO t SET a = 1', 'SET TRANSACTION ISOLATION LEVEL SERIALIZABLE', "SET PASSWORD = 'x'"],
    isRepeatable: ['USE a', "SET NAMES utf8mb4, @a = 'b'", 'SET SESSION TRANSACTION ISOLATION LEVEL READ COMMITTED'],
    'isOpaque computed': [
      'SET time_zone = @zone',
      'SET timestamp = UNIX_TIMESTAMP()',
      'SET @a = 1, sql_mode = LOWER(@b)',
      'SET autocommit = 0',
    ],
    isOpaque: [
      'SET @a = @a + 1',
      'SET @a = CURRENT_TIMESTAMP',
      'CALL p(@out)',
      'SELECT @a := 1',
      'SELECT 1 INTO @a',
      'USE a; DELETE FROM t',
    ],
    holdsResource: [
      'SET GLOBAL a = 1',
      'SET SESSION TRANSACTION READ WRITE',
      'SET tx_read_only = 0',
      "SELECT GET_LOCK('a', 0)",
    ],
    'isOpaque holdsResource': ['SET GLOBAL a = 1, SESSION b = 2'],
    isFollowUp: ['SHOW WARNINGS', 'SELECT FOUND_ROWS() AS n', 'SELECT @@warning_count'],
  },
}

describe.each(['postgres', 'mysql'] as const)('what a text leaves on %s', (dialect) => {
  test.each(Object.entries(LEAVES[dialect]))('%s', (expected, texts) => {
    const others = texts.map((sql) => [sql.slice(0, 80), summary(sql, dialect)]).filter(([, got]) => got !== expected)
    expect(others).toEqual([])
  })

  test('a plain read leaves nothing', () => {
    expect(effectOf('SELECT a FROM t', dialect)).toBe(NO_EFFECT)
  })

  test('a procedure is named, so that its body can be looked up', () => {
    expect(effectOf('CALL app.Set_Tenant(1)', dialect).routines).toEqual(['set_tenant'])
  })
})

test.each([
  ['postgres', "SET SESSION App.Tenant TO 'a'", ['app.tenant']],
  ['postgres', 'RESET ROLE', ['role']],
  ['postgres', "SET TIME ZONE 'UTC'", ['timezone']],
  ['postgres', 'SET a = 1; SET b = 2', ['a', 'b']],
  ['mysql', 'USE app', ['use']],
  ['mysql', "SET time_zone = '+01:00', autocommit = 1", ['time_zone', 'autocommit']],
] as const)('on %s, %s is a setting of %j', (dialect, sql, settings) => {
  expect(effectOf(sql, dialect)).toMatchObject({ isRepeatable: true, settings })
})

test('each call’s parameters give set_config its name and scope', () => {
  const sql = 'SELECT set_config($1, $2, $3)'
  const statement = analyse(sql, 'postgres')
  const effect = (...parameters) => sessionEffectOf({ statement, sql, parameters }, 'postgres')
  expect(effect('App.A', 'x', false)).toMatchObject({ isRepeatable: true, settings: ['app.a'] })
  expect(effect('app.b', 'x', true)).toMatchObject({ isLocal: true, settings: [] })
  expect(effect('app.c', 'x', 'f')).toMatchObject({ isRepeatable: true, settings: ['app.c'] })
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
