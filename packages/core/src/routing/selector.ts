import type { Node } from '../connections/node.ts'
import type { Candidate, Strategy } from '../options/options.ts'

/** Picks one of several replicas that all qualify. */
export type Selector<Known> = <R extends Known>(candidates: readonly R[]) => R

export type Selectable = Pick<Node, 'name' | 'weight' | 'inFlight' | 'credit'>

export interface Surroundings<R> {
  random(): number
  lagOf(candidate: R): number | undefined
  /** A custom strategy that fails is reported here, and costs no read. */
  onError(error: unknown): void
}

/** Smooth weighted round-robin: each replica gains its weight in credit, and the one chosen loses the total. */
function inTurn<R extends Selectable>(candidates: readonly R[], highestLoad = Number.POSITIVE_INFINITY): R {
  let mostCredited: R | undefined
  let total = 0
  for (const candidate of candidates) {
    if (candidate.inFlight > 0 && candidate.inFlight / candidate.weight > highestLoad) continue
    candidate.credit += candidate.weight
    total += candidate.weight
    if (mostCredited === undefined || candidate.credit > mostCredited.credit) mostCredited = candidate
  }
  const chosen = mostCredited as R
  chosen.credit -= total
  return chosen
}

function leastBusy<R extends Selectable>(candidates: readonly R[]): R {
  let lowest = Number.POSITIVE_INFINITY
  for (const { inFlight, weight } of candidates) {
    lowest = Math.min(lowest, inFlight / weight)
    if (lowest === 0) break
  }
  return inTurn(candidates, lowest)
}

function atRandom<R extends Selectable>(candidates: readonly R[], random: number): R {
  let point = random * candidates.reduce((total, candidate) => total + candidate.weight, 0)
  for (const candidate of candidates) {
    point -= candidate.weight
    if (point < 0) return candidate
  }
  return candidates[0] as R
}

function custom<R extends Selectable>(
  choose: (candidates: readonly Candidate[]) => Candidate,
  { lagOf, onError }: Surroundings<R>,
): Selector<R> {
  return (candidates) => {
    const views = candidates.map((each) => ({
      name: each.name,
      weight: each.weight,
      inFlight: each.inFlight,
      lagMs: lagOf(each),
    }))
    try {
      const name = choose(views)?.name
      const chosen = candidates.find((candidate) => candidate.name === name)
      if (chosen !== undefined) return chosen
      onError(new Error('it must return one of the candidates it is given'))
    } catch (error) {
      onError(error)
    }
    return leastBusy(candidates)
  }
}

export function selectorFor<R extends Selectable>(strategy: Strategy, surroundings: Surroundings<R>): Selector<R> {
  if (typeof strategy === 'function') return custom(strategy, surroundings)
  if (strategy === 'round-robin') return (candidates) => inTurn(candidates)
  return strategy === 'random' ? (candidates) => atRandom(candidates, surroundings.random()) : leastBusy
}
