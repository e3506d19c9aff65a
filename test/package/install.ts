import { execFile } from 'node:child_process'
import { cpSync, existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { promisify } from 'node:util'
import { downloadEnvironment } from '../cluster/system/environment'

export const root = fileURLToPath(new URL('../..', import.meta.url))

export async function run(cwd: string, command: string, args: string[], more: Record<string, string> = {}) {
  try {
    return (
      await promisify(execFile)(command, args, { cwd, env: { ...downloadEnvironment(), ...more }, maxBuffer: 1 << 26 })
    ).stdout
  } catch (error: any) {
    throw new Error(`${command} ${args.join(' ')} failed:\n${error.stdout}\n${error.stderr}`)
  }
}

/** A git repository of the working tree's sources, with nothing built or installed. */
export async function freshCheckout(folder: string) {
  const files = await run(root, 'git', ['ls-files', '-z', '--cached', '--others', '--exclude-standard'])
  for (const file of files.split('\0')) {
    if (file !== '' && existsSync(join(root, file))) cpSync(join(root, file), join(folder, file))
  }
  await run(folder, 'git', ['init', '-q'])
  await run(folder, 'git', ['add', '-A'])
  const settings = ['user.name=test', 'user.email=test@example.com', 'commit.gpgsign=false']
  await run(folder, 'git', [...settings.flatMap((setting) => ['-c', setting]), 'commit', '-qm', 'test'])
  return folder
}

/** `npm pack`, which builds first if the sources have changed. */
export async function pack(destination: string) {
  const output = await run(root, 'npm', ['pack', '--pack-destination', destination])
  return join(destination, output.trim().split('\n').at(-1)!)
}

/** `name@version`, at the version that the tests themselves use. */
export function asTested(name: string) {
  const manifest = [join(root, 'test'), root]
    .map((base) => join(base, 'node_modules', name, 'package.json'))
    .find(existsSync)
  return `${name}@${JSON.parse(readFileSync(manifest!, 'utf8')).version}`
}

export async function install(folder: string, packages: string[]) {
  mkdirSync(folder, { recursive: true })
  writeFileSync(join(folder, 'package.json'), '{ "private": true }')
  await run(folder, 'npm', ['install', '--prefer-offline', '--no-audit', '--no-fund', ...packages])
  return folder
}
