const GTID = /^(\d{1,10})-(\d{1,10})-(\d{1,20})$/

/** One MariaDB transaction, written as `domain-server-sequence`. */
export interface Gtid {
  readonly text: string
  readonly domain: string
  readonly server: string
  readonly sequence: bigint
}

export function parseGtids(value: string): Gtid[] | undefined {
  const gtids: Gtid[] = []
  for (const text of value === '' ? [] : value.split(',')) {
    const [, domain, server, sequence] = GTID.exec(text) ?? []
    if (domain === undefined || server === undefined || sequence === undefined) return undefined
    gtids.push({ text, domain, server, sequence: BigInt(sequence) })
  }
  return gtids
}

export function formatGtids(gtids: Iterable<Gtid>): string {
  return Array.from(gtids, ({ text }) => text).join()
}

/** Whether the list has that transaction, or a later one that the same server wrote in the same domain. */
export function reaches(gtids: readonly Gtid[], { domain, server, sequence }: Gtid): boolean {
  return gtids.some((gtid) => gtid.domain === domain && gtid.server === server && gtid.sequence >= sequence)
}
