/** Adds methods as a class would: they can be replaced, and are not copied with the object's fields. */
export function defineMethods(target: object, methods: object): void {
  for (const [name, value] of Object.entries(methods)) {
    Object.defineProperty(target, name, { value, writable: true, configurable: true, enumerable: false })
  }
}

/** The methods that `target` has now, its own included, for calling once they have been replaced on it. */
export function currentMethods<Target extends object>(target: Target): Target {
  return Object.create(Object.getPrototypeOf(target), Object.getOwnPropertyDescriptors(target))
}

/** Gives `target` these fields until `work` has settled. */
export async function withFields(target: object, fields: object, work: () => Promise<void>): Promise<void> {
  const names = Object.keys(fields)
  const own = names.filter((name) => Object.hasOwn(target, name))
  const before = Object.fromEntries(own.map((name) => [name, Reflect.get(target, name)]))
  Object.assign(target, fields)
  try {
    await work()
  } finally {
    for (const name of names) if (!own.includes(name)) Reflect.deleteProperty(target, name)
    Object.assign(target, before)
  }
}

/** Makes each subclass once, however many data sources ask for it. */
export function oncePerClass<Base extends object, Made>(make: (base: Base) => Made): (base: Base) => Made {
  const made = new WeakMap<Base, Made>()
  return (base) => {
    if (!made.has(base)) made.set(base, make(base))
    return made.get(base) as Made
  }
}
