import { setTimeout as delay } from 'node:timers/promises'
import { type Reading, relate } from '@readsplit/core/servers'
import type { Dialect } from 'readsplit'
import type { Target } from './drivers.ts'
import { hasNoBeat, heartbeatProblems } from './heartbeat.ts'
import { reportPromotion } from './promotion.ts'
import { error, type Problem, type Report, warning } from './report.ts'
import { ServerCheck } from './server-check.ts'

export interface Limits {
  readonly maxLagMs: number
  readonly timeoutMs: number
  /** The application uses `positions: 'heartbeat'`. */
  readonly heartbeat?: boolean
}

const POLL_MS = 20
const REPOINT = 'Correct its URL, or rebuild it as a replica of this primary.'

export async function examineCluster(
  dialect: Dialect,
  primaryTarget: Target,
  replicaTargets: readonly Target[],
  { maxLagMs, timeoutMs, heartbeat }: Limits,
): Promise<Report> {
  const primary = new ServerCheck('primary', 'primary', primaryTarget, dialect, timeoutMs, heartbeat)
  const replicas = replicaTargets.map(
    (target, index) => new ServerCheck(`replica-${index + 1}`, 'replica', target, dialect, timeoutMs, heartbeat),
  )
  const all = [primary, ...replicas]
  await Promise.all(all.map((check) => check.begin()))

  // Taken after the replicas were read, so that none of this primary's can be ahead of it.
  let sample: Reading | undefined
  if (primary.reading !== undefined) {
    await primary.guarded(async () => {
      sample = await primary.readAgain()
    })
  }
  primary.report.problems.push(...(primary.findings?.problems ?? []))
  if (sample?.caution !== undefined) primary.report.problems.push(doubtful(sample.caution))
  primary.report.problems.push(...heartbeatProblems(sample, 'primary'))
  reportPromotion(primary, replicas)
  if (replicas.length === 0) {
    primary.report.problems.push(
      warning(
        'no-replicas',
        'No replica was given, so all reads use it.',
        'Set DATABASE_REPLICA_URLS, in the plural, or give their URLs after this one.',
      ),
    )
  }
  await Promise.all(
    replicas.map((replica) => replica.guarded(() => examineReplica(replica, sample, replicas, maxLagMs))),
  )
  for (const check of all) check.end()

  const nodes = all.map((check) => check.report)
  return { ok: nodes.every(({ problems }) => problems.every(({ severity }) => severity !== 'error')), nodes }
}

async function examineReplica(
  check: ServerCheck,
  primary: Reading | undefined,
  siblings: readonly ServerCheck[],
  maxLagMs: number,
): Promise<void> {
  const { report, reading, findings } = check
  if (reading === undefined || findings === undefined) return
  // A standby given as the primary would make the real primary look promoted.
  if (primary?.standby && reading.standby === false) return
  const relation = relate(
    primary,
    reading,
    siblings.flatMap((other) => (other === check ? [] : (other.reading ?? []))),
  )
  if (relation.kind === 'self') {
    report.problems.push(
      warning(
        'replica-is-primary',
        'It is the primary itself, which is fine in development.',
        "In production, give a replica's URL.",
      ),
    )
    return
  }
  report.problems.push(...findings.problems)
  if (reading.caution !== undefined) report.problems.push(doubtful(reading.caution))
  const firstListing = siblings.find((other) => other.reading?.identity === reading.identity)
  if (firstListing !== check && reading.identity !== '') {
    report.problems.push(
      warning(
        'duplicate',
        `It is the same server as ${firstListing?.report.name}.`,
        'List it once, and give it a weight instead.',
      ),
    )
  }

  report.problems.push(...heartbeatProblems(reading, 'replica'))
  // A subscriber that is still copying has just been told so, and does follow the primary.
  if (relation.kind === 'misconfigured' && relation.why === reading.unavailable) return
  if (relation.kind === 'promoted' || relation.kind === 'misconfigured') {
    report.followsPrimary = false
    report.problems.push(
      error(relation.kind === 'promoted' ? 'promoted' : 'not-a-replica', `It gets no reads: ${relation.why}.`, REPOINT),
    )
    return
  }
  if (relation.kind === 'incomplete') {
    const fix = 'Turn on log_slave_updates on the primary, and rebuild this replica.'
    report.problems.push(error('not-logged', `It gets no reads: ${relation.why}.`, fix))
    return
  }
  if (relation.kind === 'beatless') report.positions = false
  else if (relation.kind === 'unmeasured') {
    report.positions = false
    report.problems.push(
      noPositions(
        relation.why,
        "Turn on GTIDs or use physical replication if you can. Otherwise set positions: 'heartbeat', and run doctor with --heartbeat.",
      ),
    )
  } else if (primary?.position !== undefined && !hasNoBeat(primary)) await measure(check, primary, maxLagMs)
  if (findings.replicating === false) report.followsPrimary = false
  if (report.positions && (await check.isBalanced())) {
    report.positions = false
    report.problems.push(noPositions('its address leads to several servers', 'List each replica by its own address.'))
  }
}

/** A caution gives its cause in the first sentence, and then the fix. */
function doubtful(caution: string): Problem {
  const [cause = '', ...fix] = caution.split('. ')
  const message = `${cause.charAt(0).toUpperCase()}${cause.slice(1)}.`
  return warning('doubtful', message, `${fix.join('. ') || 'See the manual'}.`)
}

function noPositions(why: string, fix: string): Problem {
  return warning('no-positions', `Its lag cannot be measured, so reads rely on stickyMs: ${why}.`, fix)
}

async function measure(check: ServerCheck, primary: Reading, maxLagMs: number): Promise<void> {
  const { report } = check
  const { position: newest, shippable: target } = primary
  let position = check.reading?.position
  if (newest === undefined || target === undefined) return
  if (position?.exceeds(primary.ceiling ?? newest) && primary.standby !== true) {
    report.followsPrimary = false
    report.problems.push(
      error(
        'not-a-replica',
        'It is ahead of the primary: it follows another server, or the primary was reset or restored.',
        REPOINT,
      ),
    )
    return
  }
  const startedAt = performance.now()
  const first = position
  while (!position?.covers(target) && performance.now() - startedAt < maxLagMs) {
    if (position !== first) await delay(POLL_MS)
    position = (await check.readAgain()).position
  }
  report.caughtUp = position?.covers(target) === true
  report.lagMs = position === first && report.caughtUp ? 0 : Math.round(performance.now() - startedAt)
  // Only PostgreSQL marks a cluster. Elsewhere, a replica that is behind cannot be told from another primary's.
  report.followsPrimary = report.caughtUp || primary.cluster !== undefined ? true : null
  if (report.caughtUp) return
  const lack = position?.lacking?.(target)
  if (lack?.isGap) {
    report.problems.push(
      error(
        'lagging',
        `It lacks the GTIDs ${lack.gtids}, so it gets no reads.`,
        'Check that it replicates from this primary. If it has that data, as after a restore, add them to its gtid_purged (MySQL) or gtid_slave_pos (MariaDB).',
      ),
    )
    return
  }
  const moving = position?.text !== first?.text
  const fix = moving
    ? 'It is applying changes, but too slowly. Look at its load and at large transactions, or raise maxLagMs.'
    : 'It is not applying anything from this primary. Check that replication is running, and which server it follows.'
  report.problems.push(
    error('lagging', `It did not reach the primary's position in ${maxLagMs} ms, so it gets no reads.`, fix),
  )
}
