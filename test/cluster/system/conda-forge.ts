import { rmSync } from 'node:fs'
import { join } from 'node:path'
import { cached } from './cache'
import { findOnPath, run } from './commands'
import { scratchDirectory } from './scratch'

export const GET_MICROMAMBA =
  "Put micromamba on the PATH, with `brew install micromamba` or as the Mamba project's installation guide says."

const NODE_RELEASES = { 20: '20.20.2', 22: '22.22.3', 24: '24.16.0' }

export const hasMicromamba = (): boolean => findOnPath('micromamba') !== undefined

/** Installs one release of a conda-forge package into the cache, and returns the folder that holds its `bin`. */
export async function fromCondaForge(name: string, version: string): Promise<string> {
  try {
    return await cached(`${name}-${version}`, ['conda-forge', process.arch], (directory, destination) =>
      install(`${name}=${version}`, directory, destination),
    )
  } catch (cause) {
    throw new Error(`${name} ${version} could not be installed from conda-forge.\n${cause}`, { cause })
  }
}

/** The path of a `node`, with `npm` beside it. A major version, such as 22, stands for a pinned release. */
export async function nodeProgram(version: number | string): Promise<string> {
  const release = NODE_RELEASES[version as keyof typeof NODE_RELEASES] ?? String(version)
  return join(await fromCondaForge('nodejs', release), 'bin/node')
}

async function install(spec: string, directory: string, destination: string): Promise<void> {
  const path = findOnPath('micromamba')
  if (!path) throw new Error(GET_MICROMAMBA)
  // With downloads of its own, an install shares no file with another, or with the user's environments.
  const root = scratchDirectory('micromamba')
  const env = { MAMBA_ROOT_PREFIX: root, CONDA_PKGS_DIRS: join(root, 'pkgs') }
  // Packages have their folder written into them, as PostgreSQL has for its time zones.
  const place = ['--prefix', directory, '--relocate-prefix', destination]
  // micromamba refuses a folder that it did not make.
  rmSync(directory, { recursive: true })
  await run({ path, env, downloads: true }, [
    'create',
    '--yes',
    '--quiet',
    '--override-channels',
    '-c',
    'conda-forge',
    ...place,
    spec,
  ])
  // Under root, some servers run as nobody.
  await run('chmod', ['-R', 'a+rX', directory])
  rmSync(root, { recursive: true })
}
