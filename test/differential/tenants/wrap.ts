import type { Dialect } from '../schema'
import type { Hook, Place } from './program'
import { inlined, statementFor } from './statements'
import { tenantContext } from './subject'

export type Wrapper = (original: (...args: any[]) => any) => (this: any, ...args: any[]) => unknown

const undoing: (() => void)[] = []

/** Wraps a method of `target`. `prototype` is that of the library's own class, as an application would import it. */
export function wrap(place: Place, target: any, prototype: any, method: string, wrapper: Wrapper) {
  if (place === 'subclass') {
    const Base = target.constructor
    Object.setPrototypeOf(target, class extends Base {}.prototype)
  }
  const owner = { instance: target, subclass: Object.getPrototypeOf(target), prototype }[place]
  const before = Object.getOwnPropertyDescriptor(owner, method)
  owner[method] = wrapper(owner[method])
  if (place !== 'prototype') return
  undoing.push(() => (before ? Object.defineProperty(owner, method, before) : delete owner[method]))
}

export function restorePrototypes() {
  for (const undo of undoing.splice(0).reverse()) undo()
}

/** The hook's statement. Only a wrapped method is sure to run in its caller's context. */
export function sqlOf(dialect: Dialect, { name, way }: Hook) {
  const tenant = name.startsWith('wrap') ? tenantContext.getStore() : undefined
  return inlined(statementFor(dialect, way, tenant ?? 'ann'))
}

/** Works on a connection of pg and of mysql2. A hook's failure, as in an aborted transaction, is left to the next query. */
export const sendOn = (connection: any, sql: string) => new Promise((resolve) => connection.query(sql, resolve))
