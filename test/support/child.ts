import { execFile } from 'node:child_process'
import { createRequire } from 'node:module'
import { fileURLToPath, pathToFileURL } from 'node:url'
import { scriptEnvironment } from '../cluster/system/environment.ts'

const { resolve } = createRequire(import.meta.url)
const tsconfig = fileURLToPath(new URL('../tsconfig.json', import.meta.url))

/** Node's flags for a process that ends before the optimising compilers have paid for themselves. */
export const SHORT_LIVED = ['--no-opt', '--liftoff-only']

interface ChildOptions {
  cwd?: string | URL
  env?: Record<string, string | undefined>
  timeout?: number
}

/** Runs Node to its end, whatever its exit code. One that has to be killed rejects. */
export function tryNode(args: string[], { cwd, env, timeout = 45_000 }: ChildOptions = {}) {
  return new Promise<{ stdout: string; stderr: string; code: number }>((done, reject) => {
    execFile(
      process.execPath,
      args,
      { cwd, env: { ...scriptEnvironment(), ...env }, timeout },
      (error, stdout, stderr) => {
        const code = error === null ? 0 : error.code
        if (typeof code === 'number' && !error?.killed) done({ stdout, stderr, code })
        else
          reject(
            new Error(`node ${args.find((arg) => !arg.startsWith('-'))} did not end by itself:\n${stdout}\n${stderr}`, {
              cause: error,
            }),
          )
      },
    )
  })
}

/** The same, for a process that has to succeed. */
export async function runNode(args: string[], options?: ChildOptions) {
  const { stdout, stderr, code } = await tryNode(args, options)
  if (code !== 0)
    throw new Error(`node ${args.find((arg) => !arg.startsWith('-'))} exited with ${code}:\n${stdout}\n${stderr}`)
  return { stdout, stderr }
}

/** Runs a TypeScript file in a process of its own, which has to exit by itself and succeed. */
export function runScript(script: URL, args: string[] = [], env: Record<string, string> = {}) {
  const loader = ['--import', pathToFileURL(resolve('tsx')).href]
  return runNode([...SHORT_LIVED, ...loader, fileURLToPath(script), ...args], {
    env: { TSX_TSCONFIG_PATH: tsconfig, ...env },
  })
}

/** What the type checker has to say, which is nothing if all is well. */
export async function typeErrors(args: string[], cwd?: string) {
  const { stdout, stderr, code } = await tryNode([resolve('typescript/bin/tsc'), ...args], { cwd, timeout: 170_000 })
  return code === 0 ? '' : stdout + stderr || `tsc exited with ${code}`
}
