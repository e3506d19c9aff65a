import type { Role } from '../options/options.ts'
import { AURORA_COLUMNS, isAurora } from './aurora.ts'
import { Lsn } from './lsn.ts'
import { Columns, rowIfAllowed } from './postgres-columns.ts'
import { flag, ProbeRows } from './postgres-rows.ts'
import { type Query, type Reader, type Row, readingWithoutPosition, type Timeline, textOf } from './server.ts'

const LAYOUT = `/* readsplit:probe */ SELECT current_setting('wal_block_size') AS page,
  pg_size_bytes(current_setting('wal_segment_size'))::text AS segment,
  ${AURORA_COLUMNS}`

const CLUSTER = { id: 'SELECT system_identifier FROM pg_control_system()' }

/** What holds for as long as a server runs. */
interface Facts {
  readonly identity: string
  readonly layout: Row | undefined
  readonly isAurora: boolean
  readonly control: Columns
  cluster?: string | undefined
  /** As it was first seen, while the server is writable. */
  timeline?: Timeline | undefined
  /** What covered all commits when the snapshot last changed. Until it does again, nothing more has committed. */
  commits?: { readonly snapshot: string; readonly position: Lsn | undefined }
}

export function postgresReader(role: Role): Reader {
  const rows = new ProbeRows(role)
  let facts: Facts | undefined
  return async (query, _idle, brief = false) => {
    const row = await rows.read(query, brief)
    const identity = textOf(row, 'identity')
    if (facts?.identity !== identity) {
      const layout = await rowIfAllowed(query, LAYOUT)
      facts = { identity, layout, isAurora: await isAurora(query, layout), control: new Columns(CLUSTER) }
    }
    const known = facts
    const standby = flag(row, 'standby') ?? (textOf(row, 'read_only') === 'off' ? false : undefined)
    // A replica's sessions are read-only by our own choice, which says nothing of the server.
    const isClosed =
      standby === false && role === 'primary' && textOf(row, 'read_only') === 'on' && (await isClosedToAll(query))
    const writable = standby === undefined ? undefined : !standby && !isClosed
    const database = textOf(row, 'name')
    if (known.isAurora) {
      return { ...readingWithoutPosition('Aurora does not replicate by WAL position'), identity, database, writable }
    }
    known.cluster ??= textOf(await known.control.read(query), 'id') || undefined

    const lsn = standby ? Lsn.parse(textOf(row, 'replayed')) : insertPosition(row, known.layout)
    const id = Number.parseInt(textOf(row, 'timeline'), 16)
    if (id > 0 && known.timeline?.id !== id) known.timeline = { id, at: lsn, isCurrent: true }
    const timeline = standby ? standbyTimeline(row, lsn) : known.timeline
    const snapshot = textOf(row, 'snapshot')
    // A standby that has never written its control file shows no timeline.
    const withSnapshot = (each: Lsn | undefined): Lsn | undefined =>
      each?.withSnapshot(snapshot, standby === true, timeline?.id ?? (standby ? 1 : undefined))
    const position = withSnapshot(lsn)
    // Pruning and open transactions leave WAL unflushed for up to 15 seconds, which is no fault of a replica.
    const flushed = Lsn.parse(textOf(row, 'flushed'))
    const shippable = flushed !== undefined && lsn?.covers(flushed) ? withSnapshot(flushed) : position
    if (snapshot === '' || snapshot !== known.commits?.snapshot || known.commits.position === undefined) {
      known.commits = { snapshot, position: flag(row, 'flushes') ? shippable : position }
    }
    const listed = row?.slots == null ? undefined : textOf(row, 'slots').split(' ').filter(Boolean)
    const delay = (standby && textOf(row, 'delay')) || '0'
    return {
      identity,
      cluster: known.cluster,
      database,
      standby,
      writable,
      subscriber: role === 'replica' && listed !== undefined,
      slots: rows.hasNoSlots ? [] : listed,
      timeline,
      feeds: flag(row, 'feeds'),
      streams: row?.receiver === undefined ? undefined : row.receiver !== null,
      position,
      shippable,
      committed: standby ? undefined : known.commits.position,
      caution:
        delay === '0'
          ? undefined
          : `recovery_min_apply_delay holds it ${delay} behind, and past maxLagMs it gets no reads. List only standbys with no delay`,
      unavailable: position === undefined ? 'it does not let this account read WAL positions' : undefined,
    }
  }
}

/** An account or a connection can be read-only by default and still write, in a transaction that asks to. */
async function isClosedToAll(query: Query): Promise<boolean> {
  const sql = `/* readsplit:probe */ SELECT source FROM pg_catalog.pg_settings WHERE name = 'default_transaction_read_only'`
  return !['user', 'database user', 'client', 'session'].includes(textOf(await rowIfAllowed(query, sql), 'source'))
}

function insertPosition(row: Row | undefined, layout: Row | undefined): Lsn | undefined {
  const [page, segment] = [textOf(layout, 'page') || 8192, textOf(layout, 'segment') || 16 * 1024 * 1024]
  return Lsn.parse(textOf(row, 'inserted'))?.beforeHeader(BigInt(page), BigInt(segment))
}

/** The receiver shows a switch at once. The control file shows it only when replay next writes a page to disk. */
function standbyTimeline(row: Row | undefined, position: Lsn | undefined): Timeline | undefined {
  const received = Number(textOf(row, 'receiver'))
  if (received > 0) return { id: received, at: position, isCurrent: true }
  const [id, at = ''] = textOf(row, 'control').split(' ')
  return Number(id) > 0 ? { id: Number(id), at: Lsn.parse(at), isCurrent: false } : undefined
}
