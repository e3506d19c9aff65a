import type { Node } from '../connections/node.ts'
import type { Clock } from '../time.ts'
import type { Call } from './call.ts'

/** What an attempt rejects with when the router gives up on its replica. */
export const ABANDONED = Symbol('abandoned')

/** Runs a read on a replica. An abandoned attempt runs on unobserved, and its outcome is dropped. */
export function attempt<Client, Result>(
  replica: Node<Client>,
  call: Call<Client, Result>,
  clock: Clock,
  onAnswer: (at: number) => void,
): Promise<Result> {
  return new Promise((resolve, reject) => {
    const running = call.run(replica.endpoint.client, 'replica')
    const { reads, freeSlots } = replica
    const slot = freeSlots.pop() ?? reads.length
    const finish = (): boolean => {
      if (reads[slot] !== abandon) return false
      reads[slot] = undefined
      freeSlots.push(slot)
      replica.inFlight--
      return true
    }
    const abandon = (): unknown => finish() && reject(ABANDONED)
    reads[slot] = abandon
    replica.inFlight++
    running.then(
      (result) => {
        // A driver may send the read without waiting for the connection's set-up. If that failed, drop the answer.
        if (replica.endpoint.unprepared?.() !== undefined) abandon()
        if (!finish()) return call.discard?.(result)
        replica.lastAnswerAt = clock.now()
        onAnswer(replica.lastAnswerAt)
        resolve(result)
      },
      (error) => {
        if (finish()) reject(error)
      },
    )
  })
}
