import { createRequire } from 'node:module'
import { join } from 'node:path'
import { findOnPath, type Program } from '../../cluster/system/commands'
import { libraryDirectories, unpackDebianPackages } from '../../cluster/system/debian-packages'
import { basicEnvironment } from '../../cluster/system/environment'

const FLAGS = [
  '--disable-gpu',
  '--disable-quic',
  '--no-first-run',
  '--disable-background-networking',
  '--disable-component-update',
  '--disable-sync',
  '--no-proxy-server',
  '--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1',
]

export async function findChromium(): Promise<Program> {
  const path = findOnPath('chromium') ?? findOnPath('chromium-browser')
  if (path) return { path }
  const { root } = await unpackDebianPackages('Chromium', 'chromium|chromium-common', 'Put chromium on the PATH.')
  // PulseAudio keeps a library in a folder of its own, and the script in usr/bin expects an installed package.
  const libraries = libraryDirectories(root).flatMap((directory) => [directory, join(directory, 'pulseaudio')])
  return { path: join(root, 'usr/lib/chromium/chromium'), env: { LD_LIBRARY_PATH: libraries.join(':') } }
}

/** A headless browser that reaches nothing but loopback, driven by the playwright-core installed in `project`. */
export function launch({ path, env }: Program, project: string) {
  const { chromium } = createRequire(join(project, 'package.json'))('playwright-core')
  return chromium.launch({ executablePath: path, args: FLAGS, env: { ...basicEnvironment(), ...env } })
}
