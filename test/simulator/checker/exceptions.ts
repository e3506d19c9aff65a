// Where docs/consistency.md says that the guarantee does not hold, one function for each case that a run can meet.
import { type Commit, type History, includes, type Probe, type Read, type Send, type TokenEntry } from '../history.ts'

export function wasPrimary({ reigns }: History, { server, ranAt }: Send): boolean {
  return reigns.findLast(({ from }) => from < ranAt!)?.server === server
}

/** The last position that a process had heard from an address by some moment. */
export function lastHeard({ probes }: History, process: number, address: string, by: number): Probe | undefined {
  return probes.findLast(
    (each) =>
      each.heardAt < by && each.process === process && each.address === address && each.asksPosition && !each.failed,
  )
}

/** Writes that an asynchronous failover loses. Gives the part of `data` that the primary still had. */
export function surviving(data: Commit, at: number): Commit {
  let commit = data
  while (commit.lostAt < at) commit = commit.parent!
  return commit
}

/** Whether a process's probes still reached an old primary that had not turned read-only. */
function probedOldPrimary(history: History, process: number, at: number): boolean {
  const probe = lastHeard(history, process, 'primary', at)
  return probe?.wasWritable === true && !wasPrimary(history, probe)
}

/** Connections to an old primary that stays reachable: a pool's, or a probe's. A token goes by its issuer's probe. */
export function usedOldPrimary(history: History, { answer, process }: Read, token?: TokenEntry): boolean {
  if (history.reigns.length === 1) return false
  const { address, server, at } = answer!
  const probe = lastHeard(history, process, 'primary', at)
  const isTakenForPrimary = address === 'primary' || (probe?.wasWritable === true && probe.server === server)
  if (isTakenForPrimary) return !wasPrimary(history, answer!)
  return probedOldPrimary(history, token?.process ?? process, token?.at ?? at)
}

/** A replica that crashes and comes back between two probes, with no read failing. */
export function crashedUnnoticed(history: History, { answer, process }: Read, missing: Commit): boolean {
  const { address, server, at, ranAt } = answer!
  return history.crashes.some((crash) => {
    if (crash.server !== server || crash.at > ranAt! || !includes(crash.had, missing)) return false
    const last = lastHeard(history, process, address, at)
    if (last === undefined || last.ranAt! < crash.at) return last !== undefined
    // Later probes show nothing if it has again all that the earlier ones saw, and none found it down.
    const own = history.probes.filter((probe) => probe.process === process && probe.address === address)
    const answered = own.filter(({ heardAt }) => heardAt < at)
    const [before, after] = [
      answered.findLast((each) => each.ranAt! < crash.at),
      answered.find((each) => each.ranAt! > crash.at),
    ]
    const failures = own.filter(({ failed, endedAt }) => failed && endedAt > crash.at && endedAt < at)
    return before !== undefined && includes(after!.saw!, before.saw!) && failures.length <= 1
  })
}

/** Without `pg_read_all_stats`, a standby that has followed another server onto another branch. */
export function strayedUnseen({ probes }: History, { answer }: Read): boolean {
  const { server, saw, ranAt } = answer!
  return (
    saw!.lostAt < ranAt! && probes.some((each) => each.server === server && each.strayedUnseen && each.ranAt! < ranAt!)
  )
}
