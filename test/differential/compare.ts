import { currentRead, interpret } from './interpret'
import { countTimers, expectConnectionsFree, isUnpinned } from './leftovers'
import { firstDifference, type Oracle, sameOutcome } from './oracle'
import type { Program, SetUp } from './program'
import { inTime, PATIENCE_MS, type Servers, until } from './servers'
import type { OpenSubject, Subject } from './subject'
import type { Past } from './trace'

interface Pair {
  plain: Subject
  routed: Subject
  /** It has warned that its reads stay on the primary. */
  keptOnPrimary: boolean
}

/** Runs programs on a subject, plain and routed, and throws at a difference. */
export class Comparison {
  readonly reads = { all: 0, onReplica: 0 }
  /** Programs in which an answer differed in a way that is allowed. */
  stale = 0
  readonly #pairs = new Map<string, Pair>()
  #clean = false

  constructor(
    readonly servers: Servers,
    readonly open: OpenSubject,
    readonly newOracle: () => Oracle,
    /** Router options, which `newOracle` must agree with. */
    readonly options: object = {},
  ) {}

  async check(program: Program) {
    const pair = await this.#pairFor(program.setUp)
    const difference = await this.#compare(program, pair).catch(async (error) => {
      // What is stuck in these clients must not fail the next program.
      await this.close()
      await this.servers.cutOff()
      throw error
    })
    if (difference) throw new Error(difference)
  }

  async close() {
    const subjects = [...this.#pairs.values()].flatMap(({ plain, routed }) => [plain, routed])
    this.#pairs.clear()
    await Promise.allSettled(subjects.map((subject) => inTime(subject.close(), 'It did not close')))
  }

  async #compare(program: Program, pair: Pair): Promise<string | undefined> {
    const { servers, reads } = this
    if (!this.#clean) await servers.reset()
    this.#clean = false
    await servers.sync()
    if (program.paused) await servers.pause()

    const timers = countTimers()
    const onRead = (role?: string) => {
      reads.all++
      if (role === 'replica') reads.onReplica++
    }
    const routed = await inTime(interpret(program, pair.routed, { replica: servers, onRead }), 'The routed run hangs')
    const routedTables = await servers.contents()
    await servers.resume()
    await expectConnectionsFree(pair.routed, program.setUp.poolSize)
    await until(() => countTimers() <= timers, 'A timer is left')
    await servers.reset()
    // This asks for a round of probes, which then passes during the plain run.
    const unpinned = pair.keptOnPrimary || (await isUnpinned(pair.routed))

    const plain = await inTime(interpret(program, pair.plain), 'The plain run hangs')
    const plainTables = await servers.contents()
    await servers.reset()
    this.#clean = true
    if (!unpinned) await until(async () => pair.keptOnPrimary || isUnpinned(pair.routed), 'A pin is left')

    const alike = routed.every(
      (entries, tenant) =>
        entries.length === plain[tenant]!.length && entries.every((each, at) => sameOutcome(each, plain[tenant]![at])),
    )
    if (!alike) {
      const pasts = await this.#pastsOf(program, pair.plain)
      for (const [index, entries] of routed.entries()) {
        const difference = firstDifference(this.newOracle(), plain[index]!, entries, pasts[index]!)
        if (difference) return `Tenant ${index + 1}: ${difference}`
      }
      this.stale++
    }
    if (plainTables !== routedTables) return `The tables differ\n  plain:  ${plainTables}\n  routed: ${routedTables}`
  }

  /** A third run, needed only to judge answers that differ. */
  async #pastsOf(program: Program, plain: Subject) {
    const pasts = program.tenants.map((): Past => ({}))
    this.#clean = false
    await inTime(interpret(program, plain, { pasts }), 'The plain run hangs')
    return pasts
  }

  async #pairFor(setUp: SetUp) {
    const key = JSON.stringify(setUp)
    const known = this.#pairs.get(key)
    if (known) return known
    const { cluster } = this.servers
    const routed = await this.open(cluster, setUp, {
      replicas: cluster.replicas.map(({ url }) => url),
      maxLagMs: 60_000,
      probeTimeoutMs: PATIENCE_MS,
      afterWrite: setUp.afterWrite ?? 'primary',
      ...this.options,
    })
    const pair = { plain: await this.open(cluster, setUp), routed, keptOnPrimary: false }
    routed.router!.on('route', ({ role }) => Object.assign(currentRead.getStore() ?? {}, { role }))
    routed.router!.on('warning', ({ code }) => {
      if (setUp.hook && code === 'READSPLIT_CONNECTION_SETUP') pair.keptOnPrimary = true
    })
    this.#pairs.set(key, pair)
    // Some pools start their timers with their first connections.
    await this.servers.sync()
    await expectConnectionsFree(routed, setUp.poolSize)
    return pair
  }
}
