import { expect, test } from 'vitest'
import { postgres } from '../../packages/core/src/servers/postgres.ts'
import { onServers } from '../support/matrix'

// Aurora cannot be started here, so an ordinary server is given the signs that others have reported of it.
onServers(
  ['postgres'],
  (stage) => {
    /** Probes three times. With `answers`, aurora_version() answers though pg_proc does not list it. */
    async function probe({ extensions = '', isAmazons = false, answers = false }) {
      const { primary } = stage.cluster
      if (isAmazons) await primary.adminQuery('CREATE ROLE rdsadmin')
      stage.defer(() => primary.adminQuery('DROP ROLE IF EXISTS rdsadmin'))
      let errors = 0
      const query = async (sql: string) => {
        const setUp = extensions && `SET rds.extensions = '${extensions}'; `
        return primary.query(setUp + (answers ? sql.replace('aurora_version()', "'17.7.2'") : sql)).catch((error) => {
          errors++
          throw error
        })
      }
      const read = postgres.reader('primary')
      await read(query)
      await read(query)
      return { isAurora: /Aurora/.test((await read(query)).unavailable ?? ''), errors }
    }

    test.for([
      ['an ordinary server', {}, false, 0],
      ['RDS', { extensions: 'pg_trgm, rds_tools', isAmazons: true }, false, 0],
      ['a server that only has the role rdsadmin', { isAmazons: true }, false, 1],
      ['Aurora', { extensions: 'aurora_stat_utils, rds_tools', isAmazons: true, answers: true }, true, 0],
      ['Aurora that lists no extensions', { isAmazons: true, answers: true }, true, 0],
    ] as const)('%s is told apart without an error at each probe', async ([, signs, isAurora, errors]) => {
      expect(await probe(signs)).toEqual({ isAurora, errors })
    })
  },
  { replicas: 0 },
)
