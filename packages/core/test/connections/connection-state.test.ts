import { describe, expect, test, vi } from 'vitest'
import { ConnectionState } from '../../src/connections/connection-state.ts'
import { analyse } from '../../src/sql/analyse.ts'
import { sessionEffectOf } from '../../src/sql/session-effect.ts'
import { StoredCode } from '../../src/sql/stored-code.ts'

const SETTER = { name: 'set_tenant', body: "SELECT set_config('app.tenant', $1, false)", isVolatile: true }
const report = (...statements) => ({ statements, values: new Map(), temporaryTables: [], isSerializable: false })

function connection({ routines = [SETTER] } = {}) {
  const code = new StoredCode(routines, 'postgres')
  const state = new ConnectionState<string>()
  const clock = { now: 0 }
  const database = { name: 'main', now: () => clock.now, lastCode: code, storedCode: () => code }
  const holder = { database: 'main', ask: vi.fn(async () => report("SET app.tenant = 'asked'")) }
  const run = (sql, more = {}) => {
    const statement = analyse(sql, 'postgres')
    const effect = sessionEffectOf({ statement, sql }, 'postgres')
    state.note({ statement, effect, holder, step: effect.isRepeatable ? sql : undefined, ...more })
    state.noteComputed(effect.computed)
  }
  return { state, database, holder, clock, run, steps: (name = 'main') => state.settings.since(0, name) }
}

describe('settings with literal values', () => {
  test.each([
    ['a later one takes the place of an earlier', ['SET a = 1', 'SET b = 1', 'SET a = 2'], ['SET b = 1', 'SET a = 2']],
    [
      'a text stays while one of its settings does',
      ['SET a = 1; SET b = 1', 'SET a = 2'],
      ['SET a = 1; SET b = 1', 'SET a = 2'],
    ],
    ['RESET ALL spares the role', ['SET ROLE r', 'SET a = 1', 'RESET ALL'], ['SET ROLE r', 'RESET ALL']],
    ['DISCARD ALL spares nothing', ['SET ROLE r', 'SET a = 1', 'DISCARD ALL'], ['DISCARD ALL']],
  ])('%s', (_, texts, expected) => {
    const { run, steps, state, database } = connection()
    for (const sql of texts) run(sql)
    expect(state.settle(database)).toBeUndefined()
    expect(steps()).toEqual(expected)
  })

  test('a connection is given only what it lacks', () => {
    const { run, state } = connection()
    run('SET a = 1')
    const { version } = state.settings
    run('SET b = 1')
    expect(state.settings.since(version, 'main')).toEqual(['SET b = 1'])
  })

  test('one that failed is not repeated', () => {
    const { run, steps } = connection()
    run('SET a = 1', { failed: true })
    expect(steps()).toEqual([])
  })

  test('too many to repeat make the state unknown until a reset', () => {
    const { run, state, database } = connection()
    for (let i = 0; i < 65; i++) run(`SET app.n${i} = 1`)
    expect(state.isUnknown(database)).toBe(true)
    run('RESET ALL')
    expect(state.isUnknown(database)).toBe(false)
  })
})

describe('a setting in a transaction', () => {
  test.each([
    ['COMMIT', ['SET a = 1']],
    ['ROLLBACK', []],
  ])('is decided by %s', (end, expected) => {
    const { run, steps } = connection()
    run('SET a = 1', { inTransaction: true })
    expect(steps()).toEqual([])
    run(end)
    expect(steps()).toEqual(expected)
  })

  test.each([
    ['a rollback to a savepoint', 'ROLLBACK TO s', {}],
    ['a failed statement', 'SELECT 1 / 0', { failed: true }],
  ])('is asked for after %s', async (_, sql, more) => {
    const { run, steps, state, database } = connection()
    run('SET a = 1', { inTransaction: true })
    run(sql, { inTransaction: true, ...more })
    run('COMMIT')
    await state.settle(database)
    expect(steps()).toEqual(["SET app.tenant = 'asked'"])
  })
})

describe('code that has run', () => {
  test('costs no question where no stored code could have made a setting', () => {
    const { run, state, database, holder } = connection()
    run('INSERT INTO t VALUES (now())')
    expect(state.settle(database)).toBeUndefined()
    expect(holder.ask).not.toHaveBeenCalled()
  })

  test('is asked about once, and the answer holds for its own database', async () => {
    const { run, steps, state, database, holder } = connection()
    run("SELECT set_tenant('a')")
    await Promise.all([state.settle(database), state.settle(database)])
    expect(state.settle(database)).toBeUndefined()
    expect(holder.ask).toHaveBeenCalledOnce()
    expect([steps(), steps('other')]).toEqual([["SET app.tenant = 'asked'"], []])
  })

  test('is asked about again if more ran before the answer came', async () => {
    const { run, state, database, holder } = connection()
    run("SELECT set_tenant('a')")
    holder.ask.mockImplementationOnce(async () => run("SELECT set_tenant('b')") ?? report())
    await state.settle(database)
    await state.settle(database)
    expect(holder.ask).toHaveBeenCalledTimes(2)
  })

  test('leaves the state unknown for a second if the question fails', async () => {
    const { run, state, database, holder, clock } = connection()
    holder.ask.mockRejectedValueOnce(new Error('lost'))
    run("SELECT set_tenant('a')")
    await state.settle(database)
    expect(state.isUnknown(database)).toBe(true)
    clock.now = 1000
    await state.settle(database)
    expect(state.isUnknown(database)).toBe(false)
    expect(holder.ask).toHaveBeenCalledTimes(2)
  })
})

test('a computed value leaves the state unknown until that setting is made again', () => {
  const { run, state, database } = connection()
  run("SELECT set_config('app.a', now()::text, false)")
  run("SET app.b = 'x'")
  expect(state.isUnknown(database)).toBe(true)
  run("SET app.a = 'x'")
  expect(state.isUnknown(database)).toBe(false)
})

test('a temporary table keeps only the reads that name it on the primary', () => {
  const { run, state } = connection()
  run('CREATE TEMP TABLE scratch (n int)')
  const needsPrimary = (sql) => state.needsPrimary(analyse(sql, 'postgres'), sql)
  expect([needsPrimary('SELECT * FROM scratch'), needsPrimary('SELECT * FROM t')]).toEqual([true, false])
})
