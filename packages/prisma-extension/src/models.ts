import { type Model, type Statement, statementOf } from '@readsplit/core'
import type { DataModel } from './internals.ts'

/** Any other operation, including one that a later Prisma adds, counts as a write. */
const READS = new Set([
  'findUnique',
  'findUniqueOrThrow',
  'findFirst',
  'findFirstOrThrow',
  'findMany',
  'count',
  'aggregate',
  'groupBy',
])

/** Prisma's own keys that can lead to a relation. A column may have the same name. */
const ARGUMENTS = new Set(
  `select include where orderBy cursor data create createMany connect connectOrCreate disconnect set update updateMany
  upsert delete deleteMany some every none is isNot AND OR NOT _count`.split(/\s+/),
)

interface Entry {
  readonly table: string
  /** Fields whose values are the application's own, such as JSON, in which a relation's name means nothing. */
  readonly columns: ReadonlySet<string>
  /** The model behind each relation field. */
  readonly relations: ReadonlyMap<string, string>
  readonly read: Statement
  readonly write: Statement
}

/** Says whether a model operation reads or writes, and which tables it touches. */
export class Models {
  readonly #entries = new Map<string, Entry>()

  constructor(dataModel: DataModel) {
    for (const [name, { dbName, fields }] of Object.entries(dataModel)) {
      const table = (dbName ?? name).toLowerCase()
      const relations = new Map(fields.filter(({ kind }) => kind === 'object').map((field) => [field.name, field.type]))
      const columns = fields
        .map((field) => field.name)
        .filter((field) => !relations.has(field) && !ARGUMENTS.has(field))
      this.#entries.set(name, {
        table,
        columns: new Set(columns),
        relations,
        read: statementOf('read', [table]),
        write: statementOf('write', [table]),
      })
    }
  }

  get all(): Model[] {
    return [...this.#entries].map(([name, { table }]) => ({ name, tables: [table] }))
  }

  /** With `args`, its tables include those reached through relations. */
  statementFor(model: string, action: string, args?: unknown): Statement {
    const entry = this.#entries.get(model)
    if (entry === undefined) return statementOf('write')
    const statement = READS.has(action) ? entry.read : entry.write
    return args === undefined ? statement : { ...statement, tables: this.#tablesIn(entry, args) }
  }

  #tablesIn(start: Entry, args: unknown): string[] {
    const tables = new Set([start.table])
    const seen = new Map<Entry, Set<unknown>>()
    const pending: (readonly [Entry, unknown])[] = [[start, args]]
    const follow = (model: string, value: unknown): void => {
      const related = this.#entries.get(model)
      if (related === undefined) return
      tables.add(related.table)
      pending.push([related, value])
    }
    for (let next = pending.pop(); next !== undefined; next = pending.pop()) {
      const [entry, value] = next
      if (typeof value !== 'object' || value === null || ArrayBuffer.isView(value)) continue
      const visited = seen.get(entry) ?? new Set()
      if (visited.has(value)) continue
      seen.set(entry, visited.add(value))
      for (const [key, inner] of Object.entries(value)) {
        const model = entry.relations.get(key)
        if (inner === false || inner === undefined || entry.columns.has(key)) continue
        if (model !== undefined) follow(model, inner)
        // At the top of the arguments `_count: true` counts rows. In a selection it counts every relation.
        else if (key === '_count' && inner === true && value !== args)
          for (const each of entry.relations.values()) follow(each, true)
        else pending.push([entry, inner])
      }
    }
    return [...tables]
  }
}
