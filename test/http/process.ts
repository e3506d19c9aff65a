import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { build } from 'esbuild'
import { onTestFailed } from 'vitest'
import { basicEnvironment } from '../cluster/system/environment'
import { SHORT_LIVED } from '../support/child'
import type { Stage } from '../support/matrix'

const LIFETIME_MS = 120_000

/** Compiled ahead, because a loader makes every module of an ORM slow to load. */
async function compile(script: URL, tsconfig: URL) {
  const outdir = fileURLToPath(new URL('generated/process', script))
  const entryPoints = { main: fileURLToPath(script) }
  await build({
    entryPoints,
    outdir,
    tsconfig: fileURLToPath(tsconfig),
    bundle: true,
    splitting: true,
    format: 'esm',
    platform: 'node',
    packages: 'external',
  })
  return join(outdir, 'main.js')
}

const compiled = new Map<string, Promise<string>>()

/** Runs a server in a process of its own until the test ends, and resolves once it has printed its address. */
export async function startServer(stage: Stage, script: URL, tsconfig: URL, env: Record<string, string>) {
  if (!compiled.has(script.href)) compiled.set(script.href, compile(script, tsconfig))
  const child = spawn(process.execPath, [...SHORT_LIVED, await compiled.get(script.href)!], {
    env: { ...basicEnvironment(), ...env },
    timeout: LIFETIME_MS,
    killSignal: 'SIGKILL',
  })
  const exited = once(child, 'exit')
  stage.defer(() => child.kill('SIGKILL') && exited)
  let output = ''
  // A crash would otherwise show only as a reset connection.
  onTestFailed(() => console.error(`The server printed:\n${output}`))
  const url = await new Promise<string>((resolve, reject) => {
    const collect = (chunk: Buffer) => {
      output += chunk
      const address = /Listening on (\S+)\n/.exec(output)?.[1]
      if (address) resolve(address)
    }
    child.stdout.on('data', collect)
    child.stderr.on('data', collect)
    exited.then(() => reject(new Error(`The server exited:\n${output}`)), reject)
  })
  return { url, terminate: () => child.kill('SIGTERM') && exited }
}
