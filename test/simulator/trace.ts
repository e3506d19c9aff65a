import type { Commit, History, Operation, Request, Send } from './history.ts'
import type { Outcome } from './world.ts'

type Line = readonly [at: number, text: string]

const name = (commit?: Commit) => (commit === undefined ? 'nothing' : `commit ${commit.depth} of s${commit.author}`)
const route = (sends: readonly Send[]) =>
  sends.map(({ address, server }) => `${address} (s${server ?? '?'})`).join(', ')

function who(process: number | undefined, request: Request | undefined): string {
  if (process === undefined) return 'outsider'
  const token = request?.token === undefined ? '' : ' with a token'
  return `p${process} ${request === undefined ? 'outside a request' : `request ${request.id}${token}`}`
}

function manner({ readOnly, loan }: Operation): string {
  const client = loan && ` [client lent at ${loan.lentAt.toFixed(1)}${loan.destroyed ? ', destroyed' : ''}]`
  return `${readOnly ? ' [read-only]' : ''}${client ?? ''}`
}

/** Operations and probes, each at its end: those of one process, or of all. */
export function eventsOf({ reads, writes, probes }: History, only?: number): Line[] {
  const shown = ({ process }: { process: number | undefined }) => only === undefined || process === only
  const since = (at: number) => `(since ${at.toFixed(1)})`
  return [
    ...reads.filter(shown).map((read): Line => {
      const { process, request, forced, sends, answer, error, beganAt, endedAt, transactionAt } = read
      const inTransaction = transactionAt === undefined ? '' : ` in a transaction ${since(transactionAt)}`
      const how = `${forced === undefined ? '' : 'forced '}read${inTransaction}${manner(read)} on ${route(sends)}`
      return [endedAt, `${who(process, request)}: ${how}: ${error ?? name(answer?.saw)} ${since(beganAt)}`]
    }),
    ...writes.map((write): Line => {
      const { process, request, sends, commit, error, beganAt, endedAt } = write
      const how = `write${manner(write)} on ${route(sends)}`
      return [endedAt, `${who(process, request)}: ${how}: ${error ?? name(commit)} ${since(beganAt)}`]
    }),
    ...probes.filter(shown).map((probe): Line => {
      const result = probe.failed ? 'failed' : probe.asksPosition ? name(probe.saw) : 'other facts'
      return [probe.endedAt, `  p${probe.process} probe of ${route([probe])}: ${result} ${since(probe.at)}`]
    }),
  ]
}

/** The violation, with every fault and the last few events before it. */
export function describe(seed: number, { history, violation }: Outcome, events = 25): string {
  const { rule, text, at, process } = violation!
  const inOrder = (lines: Line[]) => lines.filter((line) => line[0] <= at).sort((a, b) => a[0] - b[0])
  const faults = history.notes.map((note): Line => [note.at, `* ${note.text}`])
  const lines = inOrder([...faults, ...inOrder(eventsOf(history, process)).slice(-events)])
  return [
    `Seed ${seed} breaks "${rule}": ${text}`,
    `${history.family}, database ${history.database} ${JSON.stringify({ ...history.options, ...history.features })}`,
    ...lines.map(([moment, what]) => `${moment.toFixed(1).padStart(8)} ${what}`),
    `Replay it with: pnpm simulate --seed ${seed}`,
  ].join('\n')
}
