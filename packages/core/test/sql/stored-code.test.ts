import { describe, expect, test } from 'vitest'
import { StoredCode } from '../../src/sql/stored-code.ts'

const routine = (name, body, more = {}) => ({ name, body, isVolatile: true, isImplicit: false, ...more })
const changes = (dialect, body, more = {}) => new StoredCode([routine('f', body, more)], dialect).changesSession('F')

describe('a body that may change its session', () => {
  test.each([
    ['postgres', "BEGIN PERFORM set_config('app.tenant', t, false); END"],
    ['postgres', 'BEGIN SET search_path = a; END'],
    ['postgres', 'BEGIN IF a THEN RESET ROLE; END IF; END'],
    ['postgres', "BEGIN EXECUTE format('SET ROLE %I', r); END"],
    ['postgres', 'BEGIN EXECUTE command; END'],
    ['postgres', 'BEGIN CREATE TEMP TABLE t (n int); END'],
    ['postgres', 'SELECT pg_advisory_lock(1)'],
    ['mysql', 'SET @tenant = t'],
    ['mysql', 'BEGIN SELECT id INTO @tenant FROM t; END'],
    ['mysql', "BEGIN SET time_zone = '+01:00'; END"],
    ['mysql', undefined],
  ])('on %s: %s', (dialect, body) => {
    expect(changes(dialect, body)).toBe(true)
  })

  test('a stable function may still call set_config', () => {
    expect(changes('postgres', "SELECT set_config('app.tenant', $1, false)", { isVolatile: false })).toBe(true)
  })
})

describe('a body that cannot', () => {
  test.each([
    ['postgres', 'BEGIN UPDATE t SET a = 1; END'],
    ['postgres', "BEGIN PERFORM set_config('app.tenant', lower(t), true); END"],
    ['postgres', 'BEGIN SET LOCAL search_path = a; END'],
    ['postgres', "BEGIN RAISE NOTICE 'set a = 1'; END"],
    ['mysql', 'SET NEW.updated_at = now()'],
    ['mysql', 'BEGIN UPDATE t SET a = 1; END'],
  ])('on %s: %s', (dialect, body) => {
    expect(changes(dialect, body)).toBe(false)
  })
})

const SETTER = routine('set_tenant', "SELECT set_config('app.tenant', $1, false)")

test('a change counts for every caller, however far away, even in a cycle', () => {
  const code = new StoredCode(
    [
      routine('a', 'SELECT b(), a()'),
      routine('b', 'SELECT public.set_tenant(1), a()'),
      SETTER,
      routine('c', 'SELECT 1'),
    ],
    'postgres',
  )
  expect(['a', 'b', 'c'].map((name) => code.mayHaveChangedSession([name]))).toEqual([true, true, false])
})

test('a trigger that leads to a change makes every write a possible one', () => {
  const trigger = (body) => routine('', body, { isImplicit: true })
  expect(new StoredCode([trigger('SELECT set_tenant(1)'), SETTER], 'postgres').mayHaveChangedSession([])).toBe(true)
  expect(new StoredCode([trigger('SELECT now()'), SETTER], 'postgres').mayHaveChangedSession([])).toBe(false)
})

test('a compiled function counts only where a statement calls it', () => {
  const code = new StoredCode([routine('uuid_generate_v4', undefined, { isImplicit: true })], 'postgres')
  expect([code.mayHaveChangedSession([]), code.mayHaveChangedSession(['uuid_generate_v4'])]).toEqual([false, true])
})

test('the settings that it names are listed, and one with a computed name is marked', () => {
  const policy = routine('', "tenant = current_setting('App.Org', true)")
  expect([...new StoredCode([SETTER, policy], 'postgres').settings]).toEqual(['app.tenant', 'app.org'])
  const computed = new StoredCode([routine('f', "SELECT set_config('app.' || $1, $2, false)")], 'postgres')
  expect(computed.settings).toContain('*')
})
