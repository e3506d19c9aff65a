import type { Chance } from '../chance.ts'
import { type Commit, type History, LATER, type Send, type Write } from '../history.ts'
import type { Loop } from '../loop.ts'
import { READ_ONLY } from './connection.ts'
import { Server } from './server.ts'

/** How a network treats probes, and for how long. */
export interface Weather {
  readonly kind: 'slow' | 'late' | 'lost' | 'refused'
  readonly ms: number
  readonly until: number
}

export interface Address {
  readonly name: string
  /** Where a new connection leads. */
  server: Server
  weather?: Weather | undefined
}

/** The servers, their addresses, and all that an operator or bad luck can do to them. */
export class Cluster {
  readonly servers: Server[] = []
  /** The server that the operator means to be the primary. */
  leader: Server
  readonly primary: Address
  readonly replicas: Address[]
  longestAnswerMs = 3
  readonly #firstId: number
  #flushMs = 0

  constructor(
    readonly loop: Loop,
    readonly chance: Chance,
    readonly history: History,
    replicas: number,
    firstId: number,
  ) {
    this.#firstId = firstId
    this.leader = this.#build()
    this.primary = { name: 'primary', server: this.leader }
    this.replicas = Array.from({ length: replicas }, (_, index) => ({
      name: `replica-${index + 1}`,
      server: this.#build(this.leader),
    }))
    history.reigns.push({ server: this.leader.id, from: 0 })
  }

  /** Call it before each change, so that replay up to now goes by the old state. */
  note(text: string): void {
    for (const server of this.servers) server.replay()
    this.history.notes.push({ at: this.loop.now(), text })
  }

  /** As with `synchronous_commit = off`. */
  flushAfter(ms: number): void {
    this.#flushMs = ms
    for (const server of this.servers) server.flushesLate = true
  }

  commit(server: Server): Commit {
    return server.commit(this.chance.between(16, 4000), this.#flushMs, server !== this.leader)
  }

  /** Commits an application's write, or throws as a replica does. */
  commitFor(write: Write, server: Server): void {
    if (server.source !== undefined) throw READ_ONLY
    write.commit = this.commit(server)
  }

  /** Notes what a server had as it ran a statement. */
  witness(send: Send, server: Server): void {
    send.server = server.id
    send.saw = server.head
    const strays = server.source !== this.leader && server.isStreaming
    send.strayedUnseen = strays && this.history.family === 'postgres' && !server.showsStatistics
    send.wasWritable = server.source === undefined
    send.ranAt = this.loop.now()
  }

  /** A write by a client that uses no router. */
  writeOutside(server = this.leader): void {
    if (!server.isRunning || server.source !== undefined) return
    const commit = this.commit(server)
    const { at } = commit
    const sends = [{ address: 'primary', database: this.history.database, at, server: server.id }]
    const times = { beganAt: at, endedAt: at, acknowledgedAt: at }
    this.history.writes.push({ process: undefined, request: undefined, sends, commit, ...times })
  }

  lag(server: Server, ms: number): void {
    this.note(`s${server.id} lags by ${Math.round(ms)} ms`)
    server.lagMs = ms
  }

  pause(server: Server): void {
    this.note(`s${server.id} stops replaying`)
    server.paused = true
  }

  freeze(server: Server): void {
    this.note(`s${server.id} freezes`)
    if (server.up) server.backlog ??= []
  }

  /** A replica comes back without its last `forgets` commits. */
  crash(server: Server, forgets = 0): void {
    if (!server.up) return
    this.note(`s${server.id} crashes`)
    const { log } = server
    this.history.crashes.push({ server: server.id, at: this.loop.now(), had: server.head })
    server.up = false
    server.backlog = undefined
    server.cutConnections()
    if (server.source === undefined) return
    for (let left = forgets; left > 0 && log.length > 1 && log.at(-1)!.author !== server.id; left--) log.pop()
    if (server.replayed.depth >= log.length) server.replayed = log.at(-1)!
  }

  /** Restarts, thaws or resumes it. */
  repair(server: Server): void {
    if (server.isRunning && !server.paused) return
    this.note(`s${server.id} runs again`)
    if (!server.up) server.starts++
    server.up = true
    server.paused = false
    server.thaw()
  }

  /** Makes a replica writable. The primary stays as it is. */
  promote(server: Server, next = Math.max(...this.servers.map(({ timeline }) => timeline)) + 1): void {
    this.note(`s${server.id} is promoted`)
    server.source = undefined
    this.history.promotions.push({ server: server.id, at: this.loop.now() })
    server.timeline = next
    // PostgreSQL starts a timeline with a record of its own.
    if (this.history.family === 'postgres') server.commit(48, 0, server !== this.leader)
  }

  /** Promotes a replica and, unless routers follow that, moves the primary's address. What it has not replayed is lost. */
  failOver(heir: Server, followers: readonly Server[]): void {
    const old = this.leader
    this.note(`s${heir.id} takes over, followed by [${followers.map(({ id }) => `s${id}`)}]`)
    const at = this.loop.now()
    for (const commit of old.log.slice(heir.log.length)) commit.lostAt = Math.min(commit.lostAt, at)
    this.history.reigns.push({ server: heir.id, from: at })
    this.leader = heir
    if (this.history.options.failover === undefined) this.primary.server = heir
    this.promote(heir)
    for (const server of followers) server.source = heir
  }

  /** The address gets a new replica. Connections that are open stay with the old one. */
  move(address: Address): Server {
    const server = this.#build(this.leader)
    this.note(`${address.name} leads to s${server.id}, no longer to s${address.server.id}`)
    address.server = server
    return server
  }

  /** Ends every fault, and replaces the replicas that cannot follow. */
  heal(): void {
    this.note('faults end')
    const primary = this.leader
    for (const address of [this.primary, ...this.replicas]) {
      address.weather = undefined
      const { server } = address
      const follows = server.source !== undefined && server.canFollow(primary) && server.timeline <= primary.timeline
      if (server !== primary && !follows) this.move(address)
    }
    for (const server of this.servers) {
      if (server !== primary && ![this.primary, ...this.replicas].some((address) => address.server === server)) {
        this.crash(server)
        continue
      }
      this.repair(server)
      server.lagMs = 1
      if (server !== primary) server.source = primary
    }
    // Above 'session', an address that has led to the primary comes last, until its probe next reconnects.
    const { options, probes } = this.history
    const ledToPrimary = ({ name, server }: Address) =>
      server === primary || probes.some((probe) => probe.address === name && probe.server === primary.id)
    const sound = this.replicas.filter((address) => options.consistency === 'session' || !ledToPrimary(address))
    const following = [this.primary, ...this.replicas].filter(({ server }) => server !== primary)
    const names = (options.failover ? following : sound).map(({ name }) => (name === 'primary' ? 'former' : name))
    this.history.calm = { at: this.loop.now(), replicas: names }
  }

  /** Whether it could take over with no data that the primary lacks. A run is too short to lead an address back. */
  isHeir(server: Server): boolean {
    const isSound = server.isRunning && server.source === this.leader && server.head.lostAt === LATER
    const { options, reigns } = this.history
    const mayReign = options.failover !== undefined || reigns.every((each) => each.server !== server.id)
    return isSound && server.canFollow(this.leader) && mayReign
  }

  #build(source?: Server): Server {
    const server = new Server(this.#firstId + this.servers.length, this.loop, this.servers, source)
    this.servers.push(server)
    return server
  }
}
