import fc from 'fast-check'
import type { Dialect } from '../schema'
import { type Hook, PLACES, type Program, type Step } from './program'
import { TENANTS } from './schema'
import { READS, STATEMENTS } from './statements'
import type { Subject } from './subject'

type Steps = fc.Arbitrary<Step>

const oneOf = <T>(...choices: [weight: number, arbitrary: fc.Arbitrary<T>][]) =>
  fc.oneof(
    { withCrossShrink: true },
    ...choices.filter(([weight]) => weight > 0).map(([weight, arbitrary]) => ({ weight, arbitrary })),
  )
const record = (fields: object): fc.Arbitrary<any> => fc.record(fields as any, { noNullPrototype: true })
const list = (item: Steps, maxLength: number) => fc.array(item, { maxLength, size: 'max' })
const step = (op: Step['op'], fields: object): Steps =>
  record({ op: fc.constant(op), tenant: fc.constantFrom(...TENANTS), ...fields })
const scope = fc.constantFrom('replica', 'replica', 'replica', 'request', 'none', 'primary')

/** `without` names ways, hooks, reads, forms and ends to leave out, so as to look beyond a known difference. */
export function programsFor(subject: Subject, dialect: Dialect, without: string[] = []): fc.Arbitrary<Program> {
  const among = (...names: string[]) => fc.constantFrom(...names.filter((name) => !without.includes(name)))
  const wayIn = (...groups: object[]) => among(...groups.flatMap(Object.keys))
  const { literal, hidden, local, several, resets, failing } = STATEMENTS[dialect]
  const how = among(...Object.keys(READS[dialect]), ...subject.reads)
  const read = step('read', { how, scope })
  const send = (...groups: object[]) => step('send', { way: wayIn(...groups) })

  function stepsOf({ sends, together }: { sends: boolean; together: boolean }) {
    const sending = Number(sends)
    const statement = oneOf(
      [12, read],
      [4 * sending, send(literal, local)],
      [3 * sending, send(hidden)],
      [sending, send(several)],
      [2 * sending, send(resets)],
      [sending, send(failing)],
      [subject.unfinished ? 1 : 0, step('drop-stream', { scope })],
    )
    const transactionOf = (form: string, inner: Steps) =>
      step('transaction', { form: fc.constant(form), end: among('commit', 'rollback'), scope, steps: list(inner, 4) })
    const weightOf = (form: string, weight: number) => (without.includes(form) ? 0 : weight)
    const inside = oneOf([8, statement], [weightOf('savepoint', 1), transactionOf('savepoint', statement)])
    // The manual lets a read-only transaction refuse whatever may write, so it gets only settings that cannot.
    const allowed = subject.refusesLastingSettings ? local : { ...literal, ...local }
    const readOnly = transactionOf(
      'read-only',
      Object.keys(allowed).length > 0 ? oneOf([2, read], [sending, send(allowed)]) : read,
    )
    const held = oneOf([10, statement], [2, transactionOf('callback', inside)], [weightOf('read-only', 1), readOnly])
    const end = among('release', 'release', 'release', 'destroy', ...(subject.unfinished?.(dialect) ?? []))
    const top = oneOf(
      [20, held],
      [subject.unfinished ? 6 : 0, step('hold', { end, scope, steps: list(held, 5) })],
      [weightOf('loose', sending), transactionOf('loose', statement)],
      [together ? 2 : 0, step('together', { how, scope })],
    )
    return list(top, 10)
  }

  const hookOf = (names: string[]): fc.Arbitrary<Hook> =>
    record({ name: among(...names), way: oneOf([3, wayIn(literal)], [1, wayIn(hidden)]), place: among(...PLACES) })
  const hooks = subject.hooks(dialect)
  const onOwnConnection = hookOf(hooks.filter((name) => !name.endsWith('query')))
  const program = (poolSize: number, hook: fc.Arbitrary<Hook | null>, steps: fc.Arbitrary<Step[]>) =>
    record({
      poolSize: fc.constant(poolSize),
      hook,
      steps,
      ending: poolSize === 1 ? fc.constantFrom('renew', 'reset') : fc.constant('renew'),
    })

  return oneOf(
    [4, program(1, fc.constant(null), stepsOf({ sends: true, together: true }))],
    [3, program(1, hookOf(hooks), stepsOf({ sends: true, together: false }))],
    [3, program(3, onOwnConnection, stepsOf({ sends: false, together: true }))],
  )
}
