import { type ChildProcess, spawn } from 'node:child_process'
import { chmodSync, mkdtempSync, realpathSync, statSync } from 'node:fs'
import type { Socket } from 'node:net'
import { tmpdir } from 'node:os'
import { dirname, join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { basicEnvironment } from './environment'
import { sweep } from './sweep.mjs'

export const IS_ROOT = process.getuid?.() === 0

/** Under root some servers run as nobody, who cannot enter a private TMPDIR. */
export const TEMP = IS_ROOT && !isOpenToAll(realpathSync(tmpdir())) ? '/tmp' : tmpdir()

const children = new Set<number>()
let session: { scratch: string; watchdog: Socket } | undefined

/** A new directory that does not outlive this process. */
export function scratchDirectory(name: string): string {
  session ??= openSession()
  const directory = mkdtempSync(join(session.scratch, `${name}-`))
  chmodSync(directory, 0o755)
  return directory
}

/** Makes sure that `child` and its descendants do not outlive this process. */
export function watch(child: ChildProcess): void {
  const { pid } = child
  if (pid === undefined) return
  session ??= openSession()
  children.add(pid)
  report()
  child.once('exit', () => {
    children.delete(pid)
    report()
  })
}

function report(): void {
  session?.watchdog.write(`${JSON.stringify([...children])}\n`)
}

function openSession() {
  const scratch = mkdtempSync(join(TEMP, 'readsplit-servers-'))
  chmodSync(scratch, 0o755)
  // Detached, so that the Ctrl-C that ends this process does not reach it.
  const child = spawn(process.execPath, [fileURLToPath(new URL('watchdog.mjs', import.meta.url)), scratch], {
    detached: true,
    stdio: ['pipe', 'ignore', 'ignore'],
    env: basicEnvironment(),
  })
  const watchdog = child.stdin as Socket
  child.unref()
  // Under Bun it is no socket, and holds nothing open.
  watchdog.unref?.()
  process.once('exit', () => {
    sweep(children, scratch)
    child.kill('SIGKILL')
  })
  return { scratch, watchdog }
}

export function isOpenToAll(directory: string): boolean {
  const parent = dirname(directory)
  return (statSync(directory).mode & 0o001) !== 0 && (parent === directory || isOpenToAll(parent))
}
