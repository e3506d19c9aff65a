import type { NativeRunner, NativeRunnerClass } from '../internals.ts'
import { oncePerClass } from '../patching.ts'
import { HOOKABLE } from './hooks.ts'

type Method = (this: NativeRunner, ...args: unknown[]) => unknown

/** The wrappers that the application had put on each runner, which now run below the routing. */
const wrappers = new WeakMap<object, Map<string, Method>>()

/**
 * A base class for routing a runner that the application made, and may have wrapped. Its constructor takes that runner
 * in place of a driver and returns it, so that a subclass's fields land on the object which the wrappers know.
 */
export const adoptingBase = oncePerClass((Made: NativeRunnerClass): NativeRunnerClass => {
  function Adopting(made: Record<string, Method>): object {
    const own = HOOKABLE.filter((name) => Object.hasOwn(made, name))
    wrappers.set(made, new Map(own.map((name) => [name, made[name] as Method])))
    for (const name of own) delete made[name]
    return Object.setPrototypeOf(made, new.target.prototype)
  }
  Adopting.prototype = Object.create(Made.prototype)
  for (const name of HOOKABLE) {
    Adopting.prototype[name] = function (this: NativeRunner, ...args: unknown[]): unknown {
      return (wrappers.get(this)?.get(name) ?? Made.prototype[name]).apply(this, args)
    }
  }
  return Adopting as unknown as NativeRunnerClass
})
