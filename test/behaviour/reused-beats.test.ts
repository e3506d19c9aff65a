import { withRequest } from 'readsplit'
import { expect, test } from 'vitest'
import { type Server, startCluster, waitFor } from '../cluster'
import { onCluster, tokenAfterWrite, withTables } from '../support/heartbeat'
import { BOTH_FAMILIES, ORMS, uniqueEmail } from '../support/matrix'
import { lookFor, staleReads, untilStrongReadOn } from '../support/strong-reads'
import { captureWarnings } from '../support/warnings'

const READS = 4

async function beatOn(server: Server) {
  return BigInt((await server.query("SELECT CONCAT(beat, '') AS beat FROM readsplit_heartbeat"))[0]!.beat)
}

for (const kind of BOTH_FAMILIES) {
  onCluster(
    kind,
    () => withTables(startCluster(kind, { replicas: 1 })),
    (stage) => {
      const replica = () => stage.cluster.replicas[0]!
      const open = () => stage.open(ORMS.at(-1)!, { maxWaitMs: 50 })

      /** Adds a user, and in the same transaction puts the row that far below the beat of the paused replica. */
      async function addUserAndSetBack(by: bigint, how: 'updated' | 'made anew' = 'updated') {
        const [email, beat] = [uniqueEmail(), (await beatOn(replica())) - by]
        const change =
          how === 'updated'
            ? `UPDATE readsplit_heartbeat SET beat = ${beat}`
            : `DELETE FROM readsplit_heartbeat; INSERT INTO readsplit_heartbeat VALUES (1, ${beat})`
        await stage.cluster.primary.query(`BEGIN; INSERT INTO users (email) VALUES ('${email}'); ${change}; COMMIT`)
        return email
      }

      test.for([
        [1n, 'updated'],
        [3n, 'updated'],
        [2n, 'made anew'],
      ] as const)('a row that is %s lower, %s, proves nothing of a paused replica', async ([by, how]) => {
        const warnings = captureWarnings('READSPLIT_DOUBTFUL_REPLICA')
        const app = await open()
        await untilStrongReadOn(app, replica())
        await stage.cluster.pause()
        expect(await staleReads(app, await addUserAndSetBack(by, how), READS)).toBe(0)
        expect(warnings).toEqual([expect.stringContaining('readsplit_heartbeat')])
        await stage.cluster.resume()
        await untilStrongReadOn(app, replica())
      })

      test('a row that is deleted again and again never gets a beat that a paused replica has', async () => {
        captureWarnings('')
        const app = await open()
        for (let round = 0; round < 3; round++) {
          await stage.cluster.primary.query('DELETE FROM readsplit_heartbeat')
          await untilStrongReadOn(app, replica())
          await stage.cluster.pause()
          const email = uniqueEmail()
          await stage.cluster.primary.query(
            `INSERT INTO users (email) VALUES ('${email}'); DELETE FROM readsplit_heartbeat`,
          )
          expect(await staleReads(app, email, READS)).toBe(0)
          await stage.cluster.resume()
        }
      })

      test('a token that is taken after the row was set back holds on another process', async () => {
        captureWarnings('')
        const [writer, reader] = [await open(), await open()]
        for (const app of [reader, writer]) await untilStrongReadOn(app, replica())
        await stage.cluster.pause()
        await addUserAndSetBack(1n)
        const email = uniqueEmail()
        const token = await tokenAfterWrite(writer, email)
        const read = () => withRequest(() => lookFor(reader, email), { token })
        for (let i = 0; i < READS; i++) expect((await read()).found).toBe(true)
        await stage.cluster.resume()
        await waitFor(async () => (await read()).port === replica().port, 'the replica to meet the token')
      })

      test('a process that starts after the row was set back does not take a paused replica for fresh', async () => {
        captureWarnings('')
        const first = await open()
        await untilStrongReadOn(first, replica())
        await first.close()
        await stage.cluster.pause()
        const email = await addUserAndSetBack(1n)
        const app = await open()
        expect((await withRequest(() => lookFor(app, email))).found).toBe(true)
        expect(await staleReads(app, email, READS)).toBe(0)
      })
    },
  )
}
