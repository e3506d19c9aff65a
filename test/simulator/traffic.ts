import type { Borrower } from './borrower.ts'
import type { Caller } from './caller.ts'
import type { Token } from './history.ts'
import type { World } from './world.ts'

/** The caller for one step, which may be on another database or in a read-only scope. */
function scoped(caller: Caller, { clusters, cluster: { chance, history } }: World): Caller {
  const placed = clusters.length > 1 ? caller.on(chance.pick(clusters)) : caller
  return history.features.readOnly !== undefined && chance.oneIn(3) ? placed.readOnly() : placed
}

async function step(caller: Caller): Promise<unknown> {
  const { chance } = caller.cluster
  const kind = chance.below(20)
  if (kind < 4) return caller.write(kind === 0 ? chance.between(1, 40) : undefined)
  if (kind < 5) return Promise.all([caller.read(), chance.oneIn(2) ? caller.write() : caller.read()])
  return caller.read(kind < 6 ? chance.pick(['primary', 'replica'] as const) : undefined)
}

/** Its request may write through another client before the first read, which then has to move. */
async function readOnlyTransaction(borrower: Borrower, meanwhile: Promise<unknown>[]): Promise<void> {
  const { caller } = borrower
  const { chance, loop } = caller.cluster
  await borrower.begin('read-only')
  if (chance.oneIn(3)) await borrower.setTenant()
  if (chance.oneIn(3)) {
    // The pool may have no other client until this one is given back.
    meanwhile.push(caller.write())
    await Promise.race([meanwhile.at(-1), loop.sleep(20, caller.process)])
  } else if (chance.oneIn(2)) await loop.sleep(chance.between(1, 40), caller.process)
  for (let left = 1 + chance.below(2); left > 0; left--) await borrower.read()
  await borrower.end(chance.oneIn(3) ? 'ROLLBACK' : 'COMMIT')
}

async function transaction(borrower: Borrower): Promise<void> {
  const { chance, loop } = borrower.caller.cluster
  await borrower.begin('ordinary')
  if (chance.oneIn(3)) await borrower.setTenant()
  if (chance.oneIn(2)) await borrower.read()
  if (!chance.oneIn(4)) await borrower.write()
  await loop.sleep(chance.between(0, 20), borrower.caller.process)
  await borrower.end(chance.oneIn(4) ? 'ROLLBACK' : 'COMMIT')
}

/** Several statements on one client of a routing pool. */
async function checkOut(caller: Caller): Promise<void> {
  const { chance, loop } = caller.cluster
  const meanwhile: Promise<unknown>[] = []
  await caller.borrow(async (borrower) => {
    if (chance.oneIn(6)) loop.after(chance.between(0, chance.pick([3, 30])), () => borrower.destroy(), caller.process)
    for (let left = 1 + chance.below(4); left > 0; left--) {
      const kind = chance.below(12)
      if (kind < 3) await borrower.setTenant()
      else if (kind < 4) await borrower.setTenantByProcedure()
      else if (kind < 5) await borrower.write()
      else if (kind < 6) await transaction(borrower)
      else if (kind < 8) await readOnlyTransaction(borrower, meanwhile)
      else await borrower.read()
      if (chance.oneIn(5)) await loop.sleep(chance.between(1, 70), caller.process)
    }
  })
  await Promise.all(meanwhile)
}

async function act(caller: Caller, world: World, steps: number): Promise<void> {
  const { chance, loop, history } = world.cluster
  for (let left = steps; left > 0; left--) {
    await (history.features.pool !== undefined && chance.oneIn(2) ? checkOut : step)(scoped(caller, world))
    if (left > 1 && chance.oneIn(2)) await loop.sleep(chance.between(1, 70), caller.process)
  }
}

/** Requests for a time. Clients take their tokens from one process to another. */
export function traffic(world: World, tokens: (Token | undefined)[], ms: number): Promise<unknown> {
  const { chance, loop } = world.cluster
  const end = loop.now() + ms
  const browse = async (client: number) => {
    while (loop.now() < end) {
      const process = chance.pick(world.processes)
      await loop.sleep(chance.between(0, chance.pick([2, 40, 120])), process)
      const caller = chance.oneIn(5) ? process.outside : process.request(chance.oneIn(5) ? undefined : tokens[client])
      await act(caller, world, 1 + chance.below(4))
      if (caller.request !== undefined) tokens[client] = (await caller.end()) ?? tokens[client]
    }
  }
  return Promise.all([loop.sleep(ms), ...tokens.map((_, client) => browse(client))])
}
