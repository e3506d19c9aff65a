interface Difference {
  reason: string
  /** What the routing pool may give in place of the plain pool's outcome. */
  outcome: RegExp
}

/** The only differences that are allowed. docs/pools.md has those that an application can meet, and a case names it where it applies. */
export const INTENDED = {
  'connects late': {
    reason: 'A client connects at its first statement, so taking one is no health check.',
    outcome: /^resolves 'lent'$/,
  },
  'no id yet': {
    reason: "`processID` and `threadId` name the primary's connection, so they are null until the client has one.",
    outcome: /^returns null$/,
  },
  'no pipelining': {
    reason: 'A client does not pipeline, so it sends a statement only when the one before it has been answered.',
    outcome: /^(returns false|resolves \[ \{ n: 1 \} \])$/,
  },
  'read-only refusal': {
    reason: 'A write in a read-only transaction is refused before it is sent, since a replica may be running it.',
    outcome: /^rejects .*READSPLIT_READ_ONLY/,
  },
  'name on one server': {
    reason: 'A query with a `name` is prepared only where it has run, and EXECUTE and DEALLOCATE go to the primary.',
    outcome: /^rejects .*"26000"/,
  },
  'own queue': {
    reason: "A client queues its statements itself, so pg's deprecated `queryQueue` is empty.",
    outcome: /^returns \[ true, false \]$/,
  },
  "the primary's protocol": {
    reason: "`client.connection` is the primary's, and does not hear the messages of a statement that ran elsewhere.",
    outcome: /^returns \[\]$/,
  },
  'protocol commands': {
    reason: "mysql2's commands belong to one socket, so `execute` returns a `Query`, and `prepare` only calls back.",
    outcome: /^returns (\[ 'Query', 'function', 'undefined' \]|undefined)$/,
  },
  'error with its text': {
    reason: 'A prepared statement runs as `execute` of its text, so its errors also have `sql`.',
    outcome: /^rejects .*"ER_WRONG_ARGUMENTS".*"sql":/,
  },
  'fatal changeUser': {
    reason:
      'mysql2 calls a failed `changeUser` fatal. It leaves the servers with different sessions, so all are closed.',
    outcome: /^rejects .*closed state/,
  },
} satisfies Record<string, Difference>

export type Intended = keyof typeof INTENDED
