import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { join } from 'node:path'
import { type Cluster, waitFor } from '../../cluster'
import { basicEnvironment } from '../../cluster/system/environment'
import { reservePort } from '../../cluster/system/ports'
import { watch } from '../../cluster/system/scratch'
import { killTree } from '../../cluster/system/sweep.mjs'
import { OFFLINE } from './project'

/** The example as it is, plain Prisma, or the options for `readReplicas`. */
export type SetUp = 'example' | 'plain' | object

export async function startNext(folder: string, command: 'start' | 'dev', cluster: Cluster, setUp: SetUp) {
  const { port, release } = await reservePort()
  const next = join(folder, 'node_modules/next/dist/bin/next')
  const child = spawn(process.execPath, [next, command, '--hostname', '127.0.0.1', '--port', String(port)], {
    cwd: folder,
    env: {
      ...basicEnvironment(),
      ...OFFLINE,
      NODE_ENV: command === 'dev' ? 'development' : 'production',
      DATABASE_URL: cluster.primary.url,
      DATABASE_REPLICA_URLS: cluster.replicas.map((replica) => replica.url).join(),
      SET_UP: typeof setUp === 'object' ? JSON.stringify(setUp) : setUp === 'plain' ? setUp : '',
    },
  })
  watch(child)
  let log = ''
  for (const stream of [child.stdout, child.stderr]) {
    stream.on('data', (chunk) => {
      log += chunk
    })
  }
  const exited = once(child, 'exit')
  const stop = async () => {
    if (child.exitCode === null && child.signalCode === null) killTree(child.pid!)
    await exited
    release()
  }

  const url = `http://127.0.0.1:${port}`
  try {
    await waitFor(async () => child.exitCode !== null || (await fetch(url)).status, `next ${command}`, 120_000)
    if (!(await fetch(url)).ok) throw new Error('The first page failed')
  } catch (cause) {
    await stop()
    throw new Error(`next ${command} did not start:\n${log}`, { cause })
  }
  return { url, stop, log: () => log }
}
