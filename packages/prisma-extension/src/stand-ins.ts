// Another extension's member may hold a client of its own, and use it long after it was called: `$kysely` is a query
// builder, and a model method can return a promise that starts when awaited. Those queries must obey the rules of the
// client that the application called, so that client shows a stand-in for each such member.
import {
  type ComputedFields,
  type ExtensionList,
  isClient,
  isPrismaConstant,
  type MemberFilter,
  type Members,
} from './internals.ts'
import { callerMatters, followingCaller, onBehalfOf, type Routing, routingIn } from './routing.ts'

type Method = (this: unknown, ...args: unknown[]) => unknown

const OUR_MEMBERS = new Set(['$primary', '$replica', '$readOnlyTransaction', '$connect', '$disconnect'])
const SETTLERS = new Set<PropertyKey>(['then', 'catch', 'finally'])
const TAGS = new Set(['[object Object]', '[object Generator]', '[object AsyncGenerator]'])

export function standInsFor(extensions: ExtensionList): MemberFilter {
  return new StandIns(routingIn(extensions) as Routing)
}

/**
 * A stand-in makes each call on behalf of one client, and gives stand-ins for what the call returns, up to the first
 * real promise. So rows are never wrapped. A stand-in is not `===` its original.
 */
class StandIns implements MemberFilter {
  readonly #routing: Routing
  readonly #made = new WeakMap<object, object>()
  readonly #originals = new WeakMap<object, object>()

  constructor(routing: Routing) {
    this.#routing = routing
  }

  members(given: Members): Members {
    const shown = { ...given }
    for (const [name, member] of Object.entries(given)) {
      // It is asked each time whether the caller matters, since a second router may be made later.
      const get = (): unknown => (callerMatters(this.#routing) ? this.#for(member) : member)
      if (!OUR_MEMBERS.has(name)) Object.defineProperty(shown, name, { get })
    }
    return shown
  }

  computedFields(given: ComputedFields): ComputedFields {
    if (!callerMatters(this.#routing)) return given
    if (this.#made.has(given)) return this.#made.get(given) as ComputedFields
    const shown = { ...given }
    for (const [name, field] of Object.entries(given)) {
      const compute = (...args: unknown[]): unknown => {
        const value = this.#enter(() => field.compute(...args))
        return typeof value === 'function' || isLazy(value) ? this.#for(value) : value
      }
      shown[name] = { ...field, compute }
    }
    this.#made.set(given, shown)
    return shown
  }

  #enter<T>(call: () => T): T {
    return onBehalfOf(followingCaller(this.#routing), call)
  }

  #for(value: unknown): unknown {
    if (!canRunCode(value) || this.#originals.has(value)) return value
    const known = this.#made.get(value)
    if (known !== undefined) return known
    const standIn = new Proxy(value, {
      get: (target, key) => this.#member(target, key),
      set: (target, key, member) => Reflect.set(target, key, this.#original(member)),
      // Methods get the real objects, since a proxy has no #private fields.
      apply: (target, receiver, args) => {
        const given = args.map((each) => this.#original(each))
        return this.#for(this.#enter(() => Reflect.apply(target as Method, this.#original(receiver), given)))
      },
    })
    this.#made.set(value, standIn)
    this.#originals.set(standIn, value)
    return standIn
  }

  #member(target: object, key: PropertyKey): unknown {
    const member: unknown = Reflect.get(target, key)
    // A proxy may not answer for a frozen property with anything else.
    const own = Reflect.getOwnPropertyDescriptor(target, key)
    if (key === 'constructor' || key === 'prototype' || (own?.configurable === false && !own.writable)) return member
    if (!SETTLERS.has(key) || typeof member !== 'function' || !isLazy(target)) return this.#for(member)
    // The work starts on the client's behalf, but the application's own callbacks do not run that way.
    return (...callbacks: unknown[]): unknown => {
      const started = this.#enter(() => new Promise((resolve, reject) => target.then(resolve, reject)))
      return Reflect.apply(Reflect.get(started, key), started, callbacks)
    }
  }

  #original(value: unknown): unknown {
    return this.#originals.get(value as object) ?? value
  }
}

function isLazy(value: unknown): value is PromiseLike<unknown> {
  const thenable = typeof (value as PromiseLike<unknown> | null | undefined)?.then === 'function'
  return thenable && Object.prototype.toString.call(value) !== '[object Promise]'
}

/** False for plain data and built-ins such as a Date, and for a client, which the application then uses directly. */
function canRunCode(value: unknown, depth = 3): value is object {
  if (typeof value === 'function') return true
  if (typeof value !== 'object' || value === null || isClient(value) || isPrismaConstant(value)) return false
  if (isLazy(value)) return true
  if (!TAGS.has(Object.prototype.toString.call(value))) return false
  const prototype: unknown = Object.getPrototypeOf(value)
  if (prototype !== null && Object.getPrototypeOf(prototype) !== null) return true
  const holdsCode = ({ get, value: member }: PropertyDescriptor): boolean => !!get || canRunCode(member, depth - 1)
  return depth > 0 && (isModel(value) || Object.values(Object.getOwnPropertyDescriptors(value)).some(holdsCode))
}

// Prisma's models are proxies whose descriptors show no values.
function isModel(value: object): boolean {
  return '$parent' in value && '$name' in value
}
