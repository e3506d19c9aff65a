/** A plausible mistake in core, which the simulator has to catch. */
export interface Planted {
  readonly name: string
  /** Under packages/core/src. */
  readonly file: string
  readonly right: string
  readonly wrong: string
}

const fault = (name: string, file: string, right: string, wrong: string): Planted => ({ name, file, right, wrong })

export const PLANTED: readonly Planted[] = [
  fault(
    'a sample is dated by its answer',
    'topology/update.ts',
    'sampled(after, facts.reading, reading, askedAt)',
    'sampled(after, facts.reading, reading, at)',
  ),
  fault("another primary's log passes for the same", 'topology/primary.ts', 'isReplaced || !goesOn', '!goesOn'),
  fault('freshness goes by the flush position', 'topology/replica.ts', "provenBy('position')", "provenBy('shippable')"),
  fault(
    'a replica that is behind serves too long',
    'topology/replica.ts',
    'judged.currentAsOf + limits.maxLagMs',
    'at + limits.maxLagMs',
  ),
  fault('a restart keeps its incarnation', 'topology/replica.ts', '...facts, incarnation, trust,', '...facts, trust,'),
  fault('a pool stays when its address moves', 'monitor/watches.ts', "node.endpoint.retire?.('now')", ''),
  fault('new connections are not asked who they reach', 'monitor/watch.ts', 'node.endpoint.onConnection?.(', 'void ('),
  fault(
    'a lost probe is never given up',
    'monitor/watch.ts',
    'TIMEOUTS_BEFORE_GIVING_UP = 5',
    'TIMEOUTS_BEFORE_GIVING_UP = 500',
  ),
  fault('early rounds have no rate limit', 'monitor/monitor.ts', 'isUrgent ? SHORTEST_ROUND_MS :', 'isUrgent ? 0 :'),
  fault('the monitor never sleeps', 'monitor/monitor.ts', 'at - this.#lastUseAt < SLEEP_AFTER_MS', 'true'),
  fault('closing leaves the probes open', 'monitor/monitor.ts', 'this.watches.stop()', ''),
  fault(
    'a token takes any sample',
    'tokens/issuer.ts',
    'sample !== undefined && sample.at > settledAt ?',
    'sample !== undefined ?',
  ),
  fault(
    'a request that only reads drops its token',
    'tokens/issuer.ts',
    'request.tokens.find((token) => liveIn(token).length > 0)',
    'undefined',
  ),
  fault('a token has no margin for clocks', 'tokens/lifetime.ts', 'EXPIRY_MARGIN_MS = 60_000', 'EXPIRY_MARGIN_MS = 0'),
  fault('an old sample disproves a token', 'tokens/requirement.ts', ' || newest.at <= this.#coveredAfter', ''),
  fault(
    "two primaries' positions are compared",
    'tokens/requirement.ts',
    'const isComparable =',
    'const isComparable = true ||',
  ),
  fault(
    'a write is dated by its start',
    'routing/claim.ts',
    'if (!neverSent) pin.settledAt = at',
    'if (!neverSent) pin.settledAt = at - 3',
  ),
  fault('a pin is never released', 'routing/claim.ts', 'pin.inFlight--', ''),
  fault(
    "reads outside a request ignore the process's writes",
    'routing/database.ts',
    'live ? NEVER : this.processPin.floor',
    'NEVER',
  ),
  fault(
    'a read on the primary leaves no trail',
    'routing/read.ts',
    'trail?.finishedOn(THE_PRIMARY, context.clock.now())',
    '',
  ),
  fault(
    'a retry forgets the token',
    'routing/read.ts',
    'required.tokens = database',
    'if (!this.#tried) required.tokens = database',
  ),
  fault('commits are taken as flushed', 'servers/postgres-reader.ts', "flag(row, 'flushes') ?", 'true ?'),
  fault("'strong' goes by the start of the request", 'routing/consistency.ts', "level === 'request' && ", ''),
  fault(
    "'request' ignores the process's writes",
    'routing/consistency.ts',
    'database.processPin.settledAt',
    '-Infinity',
  ),
  fault(
    'a retry forgets the level',
    'routing/read.ts',
    'required.commits = this',
    'if (!this.#tried) required.commits = this',
  ),
  fault(
    'a read waits for a replica without limit',
    'routing/read.ts',
    'context.settings.maxWaitMs - (this.#waitedMs ?? 0)',
    '1000',
  ),
  fault(
    'a brief sample keeps the old position',
    'servers/postgres-rows.ts',
    '{ ...base, snapshot, inserted, flushed }',
    'base',
  ),
  fault(
    'two candidates are as good as one',
    'topology/election.ts',
    "if (promoted.length > 1) return noPrimary('several', promoted)",
    'if (promoted.length > 1) return promoted[0].node',
  ),
  fault(
    'a timeline is not looked at',
    'topology/election.ts',
    'timeline.id >= timelineNeeded(topology, contender)',
    'true',
  ),
  fault('an election does not wait for every server', 'topology/election.ts', '.every(isHeard)', '.some(isHeard)'),
  fault(
    'a primary keeps its leadership while it is down',
    'topology/election.ts',
    'isRefusing || isCrowded(fault?.code)',
    'true',
  ),
  fault(
    'pool: a connection misses a later setting',
    'connections/known-settings.ts',
    'each.version > version &&',
    'version === 0 &&',
  ),
  fault('pool: a setting outlives its rollback', 'connections/known-settings.ts', 'kept && NONE : kept', 'kept : kept'),
  fault(
    'pool: a transaction that moves leaves its settings behind',
    'routing/placement.ts',
    'this.#steps?.concat(call)',
    'this.#steps',
  ),
  fault('pool: a write keeps its place while it waits for a primary', 'routing/primary-gate.ts', 'onWait?.()', ''),
  fault(
    'a write waits for a primary beyond waitMs',
    'routing/primary-gate.ts',
    'failover?.waitMs ?? 0)',
    'failover?.waitMs ?? 0) * 3',
  ),
  fault('a held connection stays in flight', 'routing/held-session.ts', 'this.#claim.release()', ''),
  fault('read-only: a scope lets writes through', 'policy/read-only.ts', "if (scope.readOnly) return 'scope'", ''),
  fault(
    'read-only: a deployment lets writes through',
    'policy/read-only.ts',
    "undefined : 'deployment'",
    'undefined : undefined',
  ),
  fault('read-only: a transaction pins', 'routing/claim.ts', ' || (cannotWrite && !writes)', ''),
  fault(
    'databases: a held connection ignores withDatabase',
    'routing/held-session.ts',
    '      scope.database ?? this.#createdIn.database,',
    "'default',",
  ),
  fault(
    "databases: each goes by the main one's token",
    'tokens/reader.ts',
    'entry.database === this.#database',
    "entry.database === 'default'",
  ),
  fault(
    'databases: a lone statement ignores withDatabase',
    'routing/router.ts',
    'this.#databases.for(scope, call.statement.tables)',
    'this.#databases.main',
  ),
  fault(
    'databases: a write to one drops the token for another',
    'tokens/issuer.ts',
    'live.filter((entry) => !replaced(entry))',
    '[]',
  ),
  fault(
    'a write whose reply was lost is sent again',
    'routing/write.ts',
    'return wasDemoted(failure) ||',
    'return true ||',
  ),
  fault('a failed write is sent again', 'routing/write.ts', 'return await send()', 'return await send().catch(send)'),
]
