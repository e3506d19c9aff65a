// Plain JavaScript, because the watchdog runs without a TypeScript loader. Synchronous, because it also runs on 'exit'.
import { spawnSync } from 'node:child_process'
import { readdirSync, readFileSync, rmSync } from 'node:fs'
import { join } from 'node:path'

const LINUX = process.platform === 'linux'
const env = { PATH: process.env.PATH }

/** Follows parentage rather than the process group, since each PostgreSQL backend starts a session of its own. */
export function signalTree(root, signal) {
  // A stopped parent forks no child behind the listing.
  send(root, 'SIGSTOP')
  blockUntil(() => 'TtZX'.includes(statusOf(root).state))
  const table = processTable()
  const tree = [root]
  for (const pid of tree) tree.push(...table.filter(({ parent }) => parent === pid).map((child) => child.pid))
  for (const pid of tree.toReversed()) send(pid, signal)
  return tree
}

export function killTree(root) {
  const tree = signalTree(root, 'SIGKILL')
  blockUntil(() => tree.every((pid) => 'ZX'.includes(statusOf(pid).state)))
}

/** A killed PostgreSQL leaves a System V segment behind, whose key and id are the seventh line of its lock file. */
export function releaseSharedMemory(directory) {
  const lockFile = join(directory, 'postmaster.pid')
  const id = read(lockFile).split('\n')[6]?.trim().split(/\s+/)[1]
  if (id) spawnSync('ipcrm', ['-m', id], { env })
  rmSync(lockFile, { force: true })
}

export function sweep(pids, scratch) {
  for (const pid of pids) killTree(pid)
  for (const entry of entriesOf(scratch)) releaseSharedMemory(join(scratch, entry))
  rmSync(scratch, { recursive: true, force: true, maxRetries: 5 })
}

function processTable() {
  if (!LINUX) return ps('-A')
  return readdirSync('/proc').map(Number).filter(Boolean).map(statusOf)
}

function statusOf(pid) {
  const gone = { pid, state: 'X' }
  if (!LINUX) return ps('-p', String(pid))[0] ?? gone
  const stat = read(`/proc/${pid}/stat`)
  const [state, parent] = stat.slice(stat.lastIndexOf(')') + 2).split(' ')
  return stat ? { pid, state, parent: Number(parent) } : gone
}

function ps(...selection) {
  const { stdout } = spawnSync('ps', [...selection, '-o', 'pid=,ppid=,state='], { encoding: 'utf8', env })
  return [...stdout.matchAll(/(\d+) +(\d+) +(\S)/g)].map(([, pid, parent, state]) => ({
    pid: Number(pid),
    parent: Number(parent),
    state,
  }))
}

function send(pid, signal) {
  try {
    process.kill(pid, signal)
  } catch (error) {
    if (error.code !== 'ESRCH') throw error
  }
}

function read(file) {
  try {
    return readFileSync(file, 'utf8')
  } catch {
    return ''
  }
}

function entriesOf(directory) {
  try {
    return readdirSync(directory)
  } catch {
    return []
  }
}

function blockUntil(condition) {
  const deadline = Date.now() + 5000
  const cell = new Int32Array(new SharedArrayBuffer(4))
  while (!condition() && Date.now() < deadline) Atomics.wait(cell, 0, 0, 1)
}
