import { withPrimary, withReplica, withRequest } from 'readsplit'
import type { Cluster } from '../../cluster'
import { type Scope, type Step, titleOf } from './program'
import { TENANTS } from './schema'
import { statementFor } from './statements'
import { type Application, type Row, type Session, tenantContext } from './subject'

export interface Entry {
  title: string
  outcome: string
  /** For a read that was answered. */
  servers?: ('primary' | 'replica')[]
}

const SCOPES: Record<Scope, (work: () => Promise<unknown>) => Promise<unknown>> = {
  replica: withReplica,
  request: withRequest,
  primary: withPrimary,
  none: (work) => work(),
}

const ROLL_BACK = new Error('rolled back')

/** MariaDB's driver names the connection. */
const textOf = (error: any) => `${error.code ?? error.name}: ${error.message.replace(/conn[:=]\s*\d+/g, 'conn').trim()}`

/** Runs the steps in order, and goes on after a failure, as an application that catches it would. */
export async function interpret(steps: Step[], application: Application, { dialect, primary }: Cluster) {
  const entries: Entry[] = []

  function answered(...answers: Row[][]) {
    return {
      outcome: answers.map((rows) => `[${rows.map(({ name }) => name).sort()}]`).join(' '),
      servers: answers.map((rows) => (Number(rows[0]!.value) === primary.port ? 'primary' : 'replica')),
    }
  }

  async function transaction({ form, end, steps }: Step & { op: 'transaction' }, session: Session) {
    if (form === 'callback' || form === 'read-only') {
      return void (await session.transaction(form, async (inner) => {
        await runAll(steps, inner)
        if (end === 'rollback') throw ROLL_BACK
      }))
    }
    const [begin, commit, rollback] =
      form === 'loose'
        ? ['BEGIN', 'COMMIT', 'ROLLBACK']
        : ['SAVEPOINT s', 'RELEASE SAVEPOINT s', 'ROLLBACK TO SAVEPOINT s']
    await session.send({ sql: begin, values: [] })
    await runAll(steps, session)
    await session.send({ sql: end === 'commit' ? commit : rollback, values: [] })
  }

  async function hold({ end, steps }: Step & { op: 'hold' }) {
    const held = await application.hold!()
    try {
      await runAll(steps, held)
      if (end !== 'release' && end !== 'destroy') await held.start(end)
    } finally {
      await (end === 'release' ? held.release() : held.destroy())
    }
  }

  async function perform(step: Step, session: Session) {
    switch (step.op) {
      case 'send':
        return void (await session.send(statementFor(dialect, step.way, step.tenant)))
      case 'read':
        return answered(await session.read(step.how))
      case 'together':
        return answered(
          ...(await Promise.all(TENANTS.map((each) => tenantContext.run(each, () => session.read(step.how))))),
        )
      case 'drop-stream':
        return session.dropStream!()
      case 'transaction':
        return transaction(step, session)
      case 'hold':
        return hold(step)
    }
  }

  async function runAll(steps: Step[], session: Session) {
    for (const step of steps) {
      const inScope = SCOPES['scope' in step ? step.scope : 'none']
      const result = await tenantContext
        .run(step.tenant, () => inScope(() => perform(step, session)))
        .catch((error) => ({ outcome: textOf(error) }))
      entries.push({ title: titleOf(step, dialect), outcome: 'done', ...(result as object) })
    }
  }

  await runAll(steps, application)
  return entries
}
