import type { Servers } from '../servers'
import type { Intended } from './intended'

/** What a case works with. It does not know whether its pool is plain or routing. */
export interface Trial {
  /** Made with the case's options, and ended afterwards. */
  pool: any
  servers: Servers
  /** Records what `work` returns, throws, resolves or rejects with. The records of the two pools must match. */
  note(label: string, work: () => unknown, intended?: Intended): Promise<void>
  /** Records whether the condition comes true. */
  eventually(label: string, condition: () => unknown): Promise<void>
}

export interface Case {
  name: string
  /** For each kind of object in a `Table`'s `surfaces`, the members that this case uses, separated by spaces. */
  covers: Record<string, string>
  options?: object
  /** Set where the case sends no read that a replica could answer. Every other case must reach the replica. */
  noReads?: true
  /** Set where a connection is lost or refused, so that the router has reason to try elsewhere. */
  mayRetry?: true
  run(trial: Trial): Promise<unknown>
}

export interface Table {
  cases: Case[]
  /** The public members of each kind of object. */
  surfaces(): Record<string, string[]>
  /** Members that no case can use, by reason. Of those that are methods, a case still compares the presence. */
  unused: Record<string, Case['covers']>
  open(config: object, readReplicas: object | undefined): any
  /** The pool's events whose number does not depend on timing. */
  events: string[]
  end(pool: any): Promise<unknown>
  /** Gives a row for each connection of the application. */
  connections: string
}

/** Calls with a callback, and settles as it is called. */
export const called = <T = any>(work: (callback: (error: any, result?: any) => void) => unknown) =>
  new Promise<T>((resolve, reject) => work((error, result) => (error ? reject(error) : resolve(result))))

/** A list that fills with the names of these events. */
export function heard(emitter: NodeJS.EventEmitter, ...names: string[]) {
  const events: string[] = []
  for (const name of names) emitter.on(name, () => events.push(name))
  return events
}
