interface Difference {
  reason: string
  /** What the routing pool may give in place of the plain pool's outcome. */
  outcome: RegExp
}

/** The only differences that are allowed. Each is listed in docs/pools.md, and a case names it where it applies. */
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
} satisfies Record<string, Difference>

export type Intended = keyof typeof INTENDED
