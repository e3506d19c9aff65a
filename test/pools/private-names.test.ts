import mysql from 'mysql2'
import pg from 'pg'
import { withRequest } from 'readsplit'
import { expect, test } from 'vitest'
import { BOTH_FAMILIES, onServers } from '../support/matrix'
import { captureWarnings } from '../support/warnings'
import { poolStage } from './stage'

/** Changes the driver, and returns what puts it back. */
type Change = () => () => void

function withoutMethod(Class: any, name: string): Change {
  return () => {
    let owner = Class.prototype
    while (!Object.hasOwn(owner, name)) owner = Object.getPrototypeOf(owner)
    const method = Object.getOwnPropertyDescriptor(owner, name)!
    delete owner[name]
    return () => void Object.defineProperty(owner, name, method)
  }
}

/** `library[maker]` is a class or a function, whose products then lack the field. */
function withoutField(library: any, maker: string, name: string): Change {
  const strip = (made: any) => Reflect.deleteProperty(made, name) && made
  return () => {
    const original = library[maker]
    library[maker] = new Proxy(original, {
      apply: (...call) => strip(Reflect.apply(...call)),
      construct: (...call) => strip(Reflect.construct(...call)),
    })
    return () => void Reflect.set(library, maker, original)
  }
}

const each = (names: string, change: (name: string) => Change) =>
  names.split(' ').map((name) => [name, change(name)] as const)

const CHANGES = {
  postgres: [
    ...each('_remove _pulseQueue', (name) => withoutMethod(pg.Pool, name)),
    ...each('_queryable _types', (name) => withoutField(pg, 'Client', name)),
  ],
  mysql: [
    ...each('_freeConnections', (name) => withoutField(mysql, 'createPool', name)),
    ...each('_pool _statements', (name) => withoutField(mysql, 'PoolConnection', name)),
    ...each('_realEnd _removeFromPool _resolveNamedPlaceholders', (name) =>
      withoutMethod((mysql as any).PoolConnection, name),
    ),
    ...each('onResult _queryOptions _connection', (name) => withoutField(mysql, 'createQuery', name)),
  ],
}

onServers(
  BOTH_FAMILIES,
  (servers) => {
    const stage = poolStage(servers, true)
    /** The driver is put back once the pool has been made, since it needs the name itself. */
    function openWith(change: Change, routing = {}) {
      const restore = change()
      try {
        return stage.open({}, routing)
      } finally {
        restore()
      }
    }

    test.each(CHANGES[stage.dialect])('a driver without %s means the primary, and a warning', async (name, change) => {
      const warnings = captureWarnings('READSPLIT_CONNECTION_SETUP')
      expect(await withRequest(openWith(change).role)).toBe('primary')
      expect(warnings).toEqual([expect.stringContaining(`lacks ${name},`)])
    })

    test('a pool that must not write is refused instead', () => {
      const refusal = expect.objectContaining({ code: 'READSPLIT_UNSUPPORTED_ORM' })
      expect(() => openWith(CHANGES[stage.dialect][0]![1], { readOnly: true })).toThrow(refusal)
    })
  },
  { replicas: 1 },
)
