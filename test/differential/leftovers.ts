import { type RouterHandle, withReplica, withRequest } from 'readsplit'
import { currentRead } from './interpret'
import { inTime, until } from './servers'
import type { Subject } from './subject'

interface Lender {
  router: RouterHandle | undefined
  transaction(form: 'callback' | 'read-only', work: () => Promise<void>): Promise<unknown>
  isAtRest?: (() => boolean) | undefined
}

/** Only those that would keep the process alive. */
export const countTimers = () => process.getActiveResourcesInfo().filter((name) => name === 'Timeout').length

/** Ends only if the pool can lend all of its connections at once. */
async function fillPool(subject: Lender, size: number, form: 'callback' | 'read-only') {
  let missing = size
  let open = () => {}
  const full = new Promise<void>((resolve) => (open = resolve))
  const take = () =>
    subject.transaction(form, () => {
      if (--missing === 0) open()
      return full
    })
  await Promise.all(Array.from({ length: size }, () => withRequest(take)))
}

export async function expectNothingInFlight(router: RouterHandle | undefined) {
  const nodes = () => (router ? [router.status().primary, ...router.status().replicas] : [])
  await until(() => nodes().every(({ inFlight }) => inFlight === 0), 'The status still counts work in flight')
}

export async function expectConnectionsFree(subject: Lender, poolSize: number) {
  await expectNothingInFlight(subject.router)
  await until(() => subject.isAtRest?.() ?? true, 'The pool still counts a client as lent, or a borrower as waiting')
  const failure = 'A connection is still checked out'
  await inTime(fillPool(subject, poolSize, 'callback'), failure)
  await inTime(
    withReplica(() => fillPool(subject, poolSize, 'read-only')),
    failure,
  )
}

/** A read outside any request reaches a replica only once no write of the process is thought to be under way. */
export async function isUnpinned(subject: Subject) {
  const seen: { role?: string } = {}
  await currentRead.run(seen, () => subject.read({ op: 'read', how: 'raw' }, 1))
  return seen.role === 'replica'
}
