import { subscribe, unsubscribe } from 'node:diagnostics_channel'
import { inspect } from 'node:util'
import { withDatabase, withPrimary, withRequest } from 'readsplit'
import { beforeAll, beforeEach, expect, test, vi } from 'vitest'
import { type Server, waitFor } from '../cluster'
import { APP } from '../cluster/accounts'
import { failureOf } from '../support/failure'
import { ALL_SERVERS, onServers, uniqueEmail } from '../support/matrix'
import type { App, AppOptions } from '../support/queries'
import { captureWarnings } from '../support/warnings'
import { type ClientStage, forEachClient } from './clients'

type Credentials = NonNullable<AppOptions['credentials']>

const READER = { user: 'reader', password: 'reader-s3cret-2Wm5' }
const TOKEN = 'token-s3cret-8Lp3'

const READER_ACCOUNT = {
  postgres: `CREATE ROLE reader LOGIN PASSWORD '${READER.password}' IN ROLE app`,
  mysql: `CREATE USER reader IDENTIFIED BY '${READER.password}'; GRANT SELECT, EXECUTE ON app.* TO reader`,
}

const urlWith = ({ url }: Server, password: string) => Object.assign(new URL(url), { password }).href

function openWith(stage: ClientStage, password: string, options: AppOptions) {
  const { kind, primary, replicas } = stage.cluster
  const servers = {
    kind,
    primary: { url: urlWith(primary, password) },
    replicas: replicas.map((replica) => ({ url: urlWith(replica, password) })),
  }
  return stage.open(options, servers)
}

/** A write, and then a strong read, which a replica serves only if the probes of both servers have logged in. */
async function expectWorks(stage: ClientStage, app: App) {
  const email = uniqueEmail()
  await withRequest(() => app.createUser(email))
  await waitFor(async () => (await stage.roleOf(withRequest(() => app.port()))) === 'replica', 'the replica to serve')
  expect(await withRequest(() => app.hasUser(email))).toBe(true)
  expect(app.router.status()).toMatchObject({ primary: { state: 'healthy' }, replicas: [{ state: 'healthy' }] })
}

function loggingIn(stage: ClientStage) {
  test.each([
    ['no password', ''],
    ['a wrong password', 'mistaken'],
  ])('every connection logs in with what it gives, where URLs have %s', async (_, password) => {
    const asked: unknown[] = []
    const credentials: Credentials = async (server) => {
      asked.push(server)
      return { password: APP.password }
    }
    await expectWorks(stage, await openWith(stage, password, { credentials, consistency: 'strong' }))
    const { primary, replicas } = stage.cluster
    expect(asked).toContainEqual({ name: 'primary', role: 'primary', host: '127.0.0.1', port: primary.port })
    expect(asked).toContainEqual({ name: 'replica-1', role: 'replica', host: '127.0.0.1', port: replicas[0]!.port })
    const connections = async () => (await stage.connectionsTo(primary)) + (await stage.connectionsTo(replicas[0]!))
    await waitFor(async () => (await connections()) <= asked.length, 'no more connections than calls')
  })
}

function changing(stage: ClientStage) {
  const postgres = stage.dialect === 'postgres'

  test('each server can have its own user and password, in a named database too', async () => {
    const { primary, replicas } = stage.cluster
    const databases = { archive: { primary: urlWith(primary, ''), replicas: [urlWith(replicas[0]!, '')] } }
    const credentials: Credentials = ({ port }) => (port === primary.port ? { password: APP.password } : READER)
    const app = await openWith(stage, '', { credentials, databases })
    const who = async () => {
      const account = postgres ? 'current_user::text' : 'CURRENT_USER()'
      const [row] = await app.query(`SELECT ${account} AS account, port FROM answering_server`)
      return `${row.account.split('@')[0]} on the ${await stage.roleOf(Number(row.port))}`
    }
    for (const database of ['default', 'archive']) {
      const answers = await withDatabase(database, async () => [await withRequest(who), await withPrimary(who)])
      expect(answers).toEqual(['reader on the replica', 'app on the primary'])
    }
  })

  test('a password that is changed while the client runs is used for new connections', async () => {
    const { cluster } = stage
    let password = APP.password
    async function changeTo(next: string) {
      await cluster.primary.adminQuery(`ALTER USER app ${postgres ? 'PASSWORD' : 'IDENTIFIED BY'} '${next}'`)
      await cluster.sync()
      password = next
    }
    stage.defer(() => changeTo(APP.password))
    const app = await openWith(stage, password, { credentials: () => ({ password }), consistency: 'strong' })
    await expectWorks(stage, app)
    await changeTo(TOKEN)
    for (const server of [cluster.primary, ...cluster.replicas]) await server.terminateConnections()
    await waitFor(() => app.createUser(uniqueEmail()).then(() => true), 'a new connection to the primary')
    await expectWorks(stage, app)
  })
}

function mistakes(stage: ClientStage) {
  const MISTAKES: [string, () => any, RegExp][] = [
    ['throws', () => Promise.reject(new Error('The signer is down')), /The signer is down/],
    ['returns a bare string', () => TOKEN, /credentials.*password/s],
    ['returns the password under another name', () => ({ token: TOKEN }), /credentials.*password/s],
    ['returns nothing', () => undefined, /credentials.*password/s],
  ]

  /** Gives all that the process has been told so far, as text. It listens from before the client exists. */
  function overhear() {
    const events: unknown[] = []
    const note = (event: unknown) => void events.push(event)
    for (const name of ['route', 'retry', 'fallback', 'replica-down', 'replica-up', 'warning']) {
      subscribe(`readsplit:${name}`, note)
      stage.defer(() => unsubscribe(`readsplit:${name}`, note))
    }
    return (...more: unknown[]) => inspect([events, vi.mocked(process.emitWarning).mock.calls, more], { depth: 9 })
  }

  test.each(MISTAKES)(
    'reads use the primary, and the status says why, when it %s for a replica',
    async (_, give, why) => {
      const told = overhear()
      const app = await openWith(stage, '', {
        credentials: ({ role }) => (role === 'primary' ? { password: APP.password } : give()),
      })
      expect(await stage.roleOf(withRequest(() => app.port()))).toBe('primary')
      await waitFor(() => app.router.status().replicas[0]!.lastError, 'the replica’s error')
      expect(inspect(app.router.status().replicas[0]!.lastError)).toMatch(why)
      expect(told(app.router.status())).not.toContain('s3cret')
    },
  )

  test.each(MISTAKES.slice(0, 2))('a write fails, and says why, when it %s for the primary', async (_, give, why) => {
    const told = overhear()
    // The URLs' own password is right, and must not be fallen back on.
    const opening = openWith(stage, APP.password, { credentials: give })
    const error = await failureOf(opening.then((app) => app.createUser(uniqueEmail())))
    expect(`${error.message} ${error.cause?.message}`).toMatch(why)
    expect(told(error)).not.toContain('s3cret')
  })

  test.each([TOKEN, { password: TOKEN }])('%j in place of a function is refused by name', async (given) => {
    const error = await failureOf(stage.open({ credentials: given as any }))
    expect(error).toMatchObject({
      code: 'READSPLIT_INVALID_OPTION',
      message: expect.stringMatching(/credentials.*function/),
    })
    expect(inspect(error)).not.toContain(TOKEN)
  })
}

onServers(
  ALL_SERVERS,
  (stage) => {
    beforeAll(async () => {
      await stage.cluster.primary.adminQuery(READER_ACCOUNT[stage.dialect])
      await stage.cluster.sync()
    })
    beforeEach(() => void captureWarnings(''))
    forEachClient(stage, (client) => {
      loggingIn(client)
      if (stage.kind === 'mysql') return
      changing(client)
      mistakes(client)
    })
  },
  { replicas: 1 },
)
