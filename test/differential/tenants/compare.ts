import type { RouterOptions } from 'readsplit'
import { countTimers, expectConnectionsFree } from '../leftovers'
import { inTime, PATIENCE_MS, type Servers, until } from '../servers'
import { type Entry, interpret } from './interpret'
import type { Program, Step } from './program'
import { STATEMENTS } from './statements'
import type { Application, Subject } from './subject'
import { restorePrototypes } from './wrap'

/** Every program ends with these, so that its last setting is looked at on both servers. */
const LAST_READS: Step[] = [
  { op: 'read', how: 'view', scope: 'replica', tenant: 'cyd' },
  { op: 'read', how: 'view', scope: 'primary', tenant: 'cyd' },
]
const PLAIN_READ: Step = { op: 'read', how: 'view', scope: 'none', tenant: 'cyd' }

/** Runs programs on new clients of a subject, plain and routed, and throws at a difference. */
export class TenantComparison {
  readonly reads = { all: 0, onReplica: 0 }

  constructor(
    readonly servers: Servers,
    readonly subject: Subject,
    /** With `false`, both sides are plain, and any difference is a fault of the programs. */
    readonly isRouted = true,
  ) {}

  async check(program: Program) {
    const { cluster } = this.servers
    const steps = [...program.steps, ...LAST_READS]
    const plain = await this.#using(program, undefined, (application) =>
      inTime(interpret(steps, application, cluster), 'The plain run hangs'),
    )

    const timers = countTimers()
    const routing = { replicas: cluster.replicas.map(({ url }) => url), maxLagMs: 60_000, probeTimeoutMs: PATIENCE_MS }
    await this.#using(program, this.isRouted ? routing : undefined, async (application) => {
      const warnings: string[] = []
      application.router?.on('warning', ({ code }) => void warnings.push(code))
      this.#expectSame(plain, await inTime(interpret(steps, application, cluster), 'The routed run hangs'))
      await expectConnectionsFree(application, program.poolSize)
      await inTime(application[program.ending](), `The ${program.ending} hangs`)
      if (!this.isRouted) return
      const isBack = async () => (await interpret([PLAIN_READ], application, cluster))[0]!.servers?.[0] === 'replica'
      await until(
        async () => (await isBack()) || this.#mayStayOnPrimary(program, warnings),
        `After the ${program.ending}, plain reads do not return to the replica`,
      )
    })
    await until(() => countTimers() <= timers, 'A timer is left')
  }

  /** A hook runs again on a new connection, so one that cannot be repeated on a replica never stops counting. */
  #mayStayOnPrimary({ hook, ending }: Program, warnings: string[]) {
    if (!hook) return false
    // A reset undoes the hook's work on the primary's connection alone. An ORM's replica would then read other rows.
    const isUndone = ending === 'reset' && !hook.name.startsWith('startup')
    // A wrapper gives each connection its last caller's tenant, so the two that are compared after a lone SET can differ.
    if ((isUndone || hook.name.startsWith('wrap')) && warnings.includes('READSPLIT_CONNECTION_SETUP')) return true
    const isLiteral = hook.name.startsWith('startup') || hook.way in STATEMENTS[this.servers.cluster.dialect].literal
    return !isLiteral || (this.subject.mayKeepOnPrimary(hook.name) && warnings.includes('READSPLIT_CONNECTION_SETUP'))
  }

  #expectSame(plain: Entry[], routed: Entry[]) {
    const servers = routed.flatMap((entry) => entry.servers ?? [])
    this.reads.all += servers.length
    this.reads.onReplica += servers.filter((server) => server === 'replica').length
    for (const [at, { title, outcome }] of plain.entries()) {
      const other = routed[at]
      if (other?.title === title && other.outcome === outcome) continue
      const where = other?.servers ? `, from the ${other.servers}` : ''
      const last = at >= plain.length - LAST_READS.length ? ', after the program' : ''
      throw new Error(`Differs at: ${title}${last}\n  plain:  ${outcome}\n  routed: ${other?.outcome}${where}`)
    }
  }

  async #using<T>(
    program: Program,
    routing: RouterOptions<any, any> | undefined,
    work: (application: Application) => Promise<T>,
  ) {
    try {
      const application = await inTime(this.subject.open(this.servers.cluster, program, routing), 'It does not open')
      const close = () => inTime(application.close(), 'It does not close')
      const result = await work(application).catch(async (error) => {
        // What is stuck in this client must not fail the next program.
        await close().catch(() => this.servers.cutOff())
        throw error
      })
      await close()
      return result
    } finally {
      restorePrototypes()
    }
  }
}
