import { spawn } from 'node:child_process'
import { existsSync, lchownSync, readdirSync, statSync } from 'node:fs'
import { delimiter, join } from 'node:path'
import { basicEnvironment, downloadEnvironment } from './environment'
import { IS_ROOT, TEMP, watch } from './scratch'

export interface Program {
  path: string
  env?: Record<string, string>
  /** For programs that refuse to run as root. */
  unprivileged?: boolean
  /** For package managers, which need the machine's proxies and certificates. */
  downloads?: boolean
}

const NOBODY = 65534
// Debian keeps servers in sbin, which an ordinary user's PATH leaves out.
const SEARCH_PATH = [...(process.env.PATH ?? '').split(delimiter), '/usr/local/sbin', '/usr/sbin']

export function findOnPath(name: string): string | undefined {
  return SEARCH_PATH.map((directory) => join(directory, name)).find((path) => existsSync(path))
}

export function spawnOptions({ env, unprivileged, downloads }: Program) {
  return {
    env: { ...(downloads ? downloadEnvironment() : basicEnvironment()), LC_ALL: 'C', TMPDIR: TEMP, ...env },
    ...(unprivileged && IS_ROOT && !process.versions.bun ? { uid: NOBODY, gid: NOBODY } : {}),
  }
}

/** Bun ignores `uid` and `gid`, so there another program takes them on first. */
export function commandLine({ path, unprivileged }: Program, args: string[]): [string, string[]] {
  if (!(process.versions.bun && unprivileged && IS_ROOT)) return [path, args]
  return ['setpriv', [`--reuid=${NOBODY}`, `--regid=${NOBODY}`, '--clear-groups', path, ...args]]
}

/** Gives a file or a directory, with all that is in it, to the user that unprivileged programs run as. */
export function handOver(path: string): void {
  if (!IS_ROOT) return
  const inside = statSync(path).isDirectory() ? readdirSync(path, { recursive: true, encoding: 'utf8' }) : []
  for (const name of ['', ...inside]) lchownSync(join(path, name), NOBODY, NOBODY)
}

/** Runs a command to its end and returns its standard output. */
export function run(command: string | Program, args: string[], { cwd = TEMP, input = '' } = {}): Promise<string> {
  const program = typeof command === 'string' ? { path: command } : command
  return new Promise((resolve, reject) => {
    const child = spawn(...commandLine(program, args), { ...spawnOptions(program), cwd })
    watch(child)
    let stdout = ''
    let stderr = ''
    child.stdout.on('data', (chunk) => {
      stdout += chunk
    })
    child.stderr.on('data', (chunk) => {
      stderr += chunk
    })
    // A command that fails before reading its input is reported by its exit status.
    child.stdin.on('error', () => {}).end(input)
    child.once('error', reject)
    child.once('close', (code, signal) => {
      if (code === 0) resolve(stdout)
      else reject(new Error(`${program.path} ended with ${code ?? signal}:\n${(stderr || stdout).slice(-3000)}`))
    })
  })
}
