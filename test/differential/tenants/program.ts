import type { Dialect } from '../schema'
import type { Tenant } from './schema'
import { statementFor } from './statements'

/** A program is plain JSON, so that a failure can be printed and run again. */
export interface Program {
  /** Only a pool of one keeps a setting for its next borrower, so programs on larger ones send none. */
  poolSize: number
  hook: Hook | null
  steps: Step[]
  /** How the program gets rid of its state, after which reads have to reach a replica. */
  ending: 'renew' | 'reset'
}

export const PLACES = ['instance', 'subclass', 'prototype'] as const
export type Place = (typeof PLACES)[number]

/** Code outside the queries that sends the statement named by `way`. Each subject lists the hooks that it has. */
export interface Hook {
  name: string
  way: string
  /** Where a wrapped method is put. */
  place: Place
}

export type Scope = 'replica' | 'request' | 'primary' | 'none'
export type Form = 'callback' | 'read-only' | 'savepoint' | 'loose'
export type Unfinished = 'stream' | 'cursor' | 'copy' | 'query' | 'transaction'

/** `tenant` is also the application's own context for the step, which wrapped methods read. */
export type Step = { tenant: Tenant } & (
  | { op: 'send'; way: string }
  | { op: 'read'; how: string; scope: Scope }
  /** Every tenant reads at once. */
  | { op: 'together'; how: string; scope: Scope }
  | { op: 'drop-stream'; scope: Scope }
  /** A `loose` one is BEGIN and COMMIT sent as queries of their own. */
  | { op: 'transaction'; form: Form; end: 'commit' | 'rollback'; scope: Scope; steps: Step[] }
  /** Takes a client or a runner. Unless it is released, it is destroyed, perhaps with something unfinished. */
  | { op: 'hold'; end: 'release' | 'destroy' | Unfinished; scope: Scope; steps: Step[] }
)

export function titleOf(step: Step, dialect: Dialect): string {
  if (step.op === 'send') return `${statementFor(dialect, step.way, step.tenant).sql}   -- ${step.way}`
  const context = `(as ${step.tenant}${step.scope === 'none' ? '' : `, in a ${step.scope} scope`})`
  if (step.op === 'transaction') return `${step.form} transaction, then ${step.end} ${context}`
  if (step.op === 'drop-stream') return `drop a stream after one row ${context}`
  if (step.op !== 'hold') return `${step.op} ${step.how} ${context}`
  const end = step.end === 'release' || step.end === 'destroy' ? step.end : `destroy during a ${step.end}`
  return `hold a connection, then ${end} ${context}`
}

export function print({ poolSize, hook, steps, ending }: Program, dialect: Dialect) {
  const linesOf = (step: Step): string[] => [
    titleOf(step, dialect),
    ...('steps' in step ? step.steps.flatMap(linesOf).map((line) => `  ${line}`) : []),
  ]
  const place = hook?.name.startsWith('wrap') ? ` on the ${hook.place}` : ''
  const hooked = hook ? `, ${hook.name}${place}: ${statementFor(dialect, hook.way, 'ann').sql}` : ''
  return [`pool of ${poolSize}${hooked}`, ...steps.flatMap(linesOf), ending].map((line) => `  ${line}`).join('\n')
}
