import { readFileSync } from 'node:fs'
import { createRequire } from 'node:module'
import { dirname, join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { beforeAll, expect, test } from 'vitest'
import { downloadEnvironment } from '../cluster/system/environment'
import { send } from '../http/client'
import { startServer } from '../http/process'
import { runNode, typeErrors } from '../support/child'
import { onServers } from '../support/matrix'
import { STALLS } from '../support/patience'

// It resolves `readsplit` to the sources, so these tests need no build.
const TSCONFIG = new URL('tsconfig.json', import.meta.url)
const inExamples = (path: string) => new URL(`../../examples/${path}`, import.meta.url)

beforeAll(async () => {
  const cwd = inExamples('express-prisma/')
  const require = createRequire(cwd)
  const manifest = require.resolve('prisma/package.json')
  const prisma = join(dirname(manifest), require(manifest).bin.prisma)
  const env = { ...downloadEnvironment(), CHECKPOINT_DISABLE: '1' }
  await runNode([prisma, 'generate'], { cwd, env, timeout: 170_000 })
})

test("the examples, and the integrations against each framework's own types, type-check", async () => {
  expect(await typeErrors(['-p', fileURLToPath(TSCONFIG)])).toBe('')
}, 180_000)

onServers(['postgres'], (stage) => {
  test.each([
    ['express-prisma', [0, null]],
    // Nest raises the signal again once its shutdown hooks have run.
    ['nestjs-typeorm', [null, 'SIGTERM']],
  ])('%s finds a new note with its cookie, and shuts down', STALLS, async (name, exit) => {
    const { cluster } = stage
    await cluster.primary.query(`DROP TABLE IF EXISTS notes; ${readFileSync(inExamples(`${name}/schema.sql`))}`)
    await cluster.sync()
    const { url, terminate } = await startServer(stage, inExamples(`${name}/src/main.ts`), TSCONFIG, {
      PORT: '0',
      DATABASE_URL: cluster.primary.url,
      DATABASE_REPLICA_URLS: cluster.replicas.map((replica) => replica.url).join(),
    })
    const post = (body: string) => {
      return send(`${url}/notes`, { method: 'POST', headers: { 'content-type': 'application/json' }, parts: [body] })
    }
    expect(await post('{}')).toMatchObject({ status: 400, cookies: [] })

    await cluster.pause()
    const { status, headers, cookie } = await post('{"text":"hello"}')
    expect(status).toBe(303)
    expect((await send(url + headers.location)).status).toBe(404)
    expect(JSON.parse((await send(url + headers.location, { headers: { cookie } })).text)).toEqual({
      id: 1,
      text: 'hello',
    })
    expect(await terminate()).toEqual(exit)
  })

  test(
    'read-only-front keeps a write locally, with no primary, until the replicated value changes',
    STALLS,
    async () => {
      const { cluster } = stage
      await cluster.primary.query(
        `DROP TABLE IF EXISTS variables; ${readFileSync(inExamples('read-only-front/schema.sql'))}`,
      )
      await cluster.sync()
      await cluster.primary.shutdown()
      const { url, terminate } = await startServer(stage, inExamples('read-only-front/src/main.ts'), TSCONFIG, {
        PORT: '0',
        DATABASE_URL: cluster.primary.url,
        DATABASE_REPLICA_URLS: cluster.replicas[0]!.url,
      })
      const theme = async (options = {}) => (await send(`${url}/theme`, options)).text
      expect([
        await theme({ method: 'PUT', headers: { 'content-length': 4 }, parts: ['dark'] }),
        await theme(),
      ]).toEqual(['dark', 'dark'])

      await cluster.heal()
      expect(await cluster.primary.query('SELECT * FROM variables')).toEqual([])
      await cluster.primary.query("INSERT INTO variables VALUES ('theme', 'light')")
      await cluster.sync()
      expect(await theme()).toBe('light')
      expect(await terminate()).toEqual([0, null])
    },
  )
})
