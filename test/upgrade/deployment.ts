import { fork } from 'node:child_process'
import { randomUUID } from 'node:crypto'
import { once } from 'node:events'
import { expect, onTestFinished } from 'vitest'
import { type Server, waitFor } from '../cluster'
import { basicEnvironment } from '../cluster/system/environment'
import { SHORT_LIVED } from '../support/child'
import { PATIENT } from '../support/patience'

export interface Servers {
  primary: Server
  replica: Server
}

export type Deployment = Awaited<ReturnType<typeof deploy>>

/** A client's last cookie, and the row that it has written in each database. */
export interface Visitor {
  cookie: string
  rows: Record<string, string>
}

/** A process of its own on the build in `dist`, until the test ends. */
export async function deploy(
  dist: string,
  { primary, replica }: Servers,
  options: Record<string, any>,
  client = 'typeorm',
) {
  const settings = {
    type: primary.url.startsWith('postgres') ? 'postgres' : 'mysql',
    url: primary.url,
    readReplicas: { ...PATIENT, replicas: [replica.url], ...options },
  }
  const child = fork(new URL('server.mjs', import.meta.url), [dist, client, JSON.stringify(settings)], {
    execArgv: [...SHORT_LIVED, '--no-warnings'],
    env: basicEnvironment(),
  })
  const exited = once(child, 'exit')
  onTestFinished(async () => void (child.kill('SIGKILL') && (await exited)))
  const [port] = await Promise.race([
    once(child, 'message'),
    exited.then(() => Promise.reject(new Error(`The application on ${dist} did not start`))),
  ])

  async function send(database: string, sql: string, cookie: string) {
    const response = await fetch(`http://127.0.0.1:${port}/${database}`, {
      method: 'POST',
      body: sql,
      headers: { cookie },
    })
    const body = await response.text()
    expect(response.status, body).toBe(200)
    return { rows: JSON.parse(body), cookie: response.headers.getSetCookie()[0]?.split(';')[0] ?? cookie }
  }

  /** One statement, so that the row and the port come from the same server. */
  async function read({ cookie, rows }: Visitor, database: string) {
    const count = `SELECT count(*) FROM users WHERE email = '${rows[database]}'`
    const [row] = (await send(database, `SELECT port, (${count}) AS found FROM answering_server`, cookie)).rows
    const { primary: url } = options.databases?.[database] ?? { primary: primary.url }
    return { found: Number(row.found) === 1, role: String(row.port) === new URL(url).port ? 'primary' : 'replica' }
  }

  async function write({ cookie, rows }: Visitor, database: string): Promise<Visitor> {
    const email = `${randomUUID()}@example.com`
    const answer = await send(database, `INSERT INTO users (email) VALUES ('${email}')`, cookie)
    expect(answer.cookie).not.toBe(cookie)
    return { cookie: answer.cookie, rows: { ...rows, [database]: email } }
  }

  /** Resolves once the replica answers a client that has written nothing. */
  function serves(database: string) {
    const nobody = { cookie: '', rows: {} }
    return waitFor(async () => (await read(nobody, database)).role === 'replica', 'the replica to serve')
  }

  return { read, write, serves }
}
