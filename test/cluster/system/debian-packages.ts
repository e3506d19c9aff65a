import { existsSync, mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { cached } from './cache'
import { findOnPath, run } from './commands'
import { scratchDirectory } from './scratch'

export interface Unpacked {
  root: string
  /** Lets a program find the unpacked libraries. */
  env: Record<string, string>
}

/**
 * Unpacks the packages whose names match `pattern`, with the libraries and Python they need that the machine lacks, into the
 * cache. It needs no privilege and installs nothing. `fix` tells the user what to do if that fails.
 */
export async function unpackDebianPackages(name: string, pattern: string, fix: string): Promise<Unpacked> {
  try {
    if (!findOnPath('apt-get')) throw new Error('this system has no apt-get')
    const inputs = [pattern, process.arch, readFileSync('/etc/os-release', 'utf8')]
    const root = await cached(name, inputs, (directory) => fetchInto(directory, pattern))
    return { root, env: { LD_LIBRARY_PATH: libraryDirectories(root).join(':') } }
  } catch (cause) {
    throw new Error(`${name} is not installed and could not be fetched. ${fix}\n${cause}`, { cause })
  }
}

export function libraryDirectories(root: string): string[] {
  return [join(root, 'usr/lib'), join(root, 'lib')]
    .filter((directory) => existsSync(directory))
    .flatMap((directory) => readdirSync(directory).map((entry) => join(directory, entry)))
    .filter((directory) => /-linux-\w+$/.test(directory))
}

async function fetchInto(root: string, pattern: string): Promise<void> {
  const cwd = scratchDirectory('apt')
  const config = writePrivateConfig(cwd)
  const apt = (path: string, ...args: string[]) => run({ path, downloads: true }, ['-c', config, ...args], { cwd })

  // One broken third-party source fails the update, yet leaves the lists that matter.
  const updateError = await apt('apt-get', 'update').then(
    () => undefined,
    (error) => error,
  )
  const wanted = (await apt('apt-cache', 'search', '--names-only', `^(${pattern})$`))
    .split('\n')
    .map((line) => line.split(' ')[0]!)
    .filter((name) => new RegExp(`^(${pattern})$`).test(name))
  if (wanted.length === 0) throw updateError ?? new Error(`apt knows no package named ${pattern}`)

  const plan = await apt('apt-get', 'install', '--simulate', '--no-install-recommends', ...wanted)
  const libraries = [...plan.matchAll(/^Inst ((?:lib|zlib|python3)\S+)/gm)].map(([, name]) => name!)
  // The C library only works beside its own loader, and Perl modules serve the packages' scripts.
  const missing = libraries.filter((name) => !/^libc6|^libc-(bin|dev|l10n)|perl/.test(name))
  await apt('apt-get', 'download', ...new Set([...wanted, ...missing]))

  for (const file of readdirSync(cwd)) if (file.endsWith('.deb')) await run('dpkg', ['-x', file, root], { cwd })
  await run('chmod', ['-R', 'a+rX', root])
  rmSync(cwd, { recursive: true })
}

function writePrivateConfig(directory: string): string {
  mkdirSync(join(directory, 'lists/partial'), { recursive: true })
  mkdirSync(join(directory, 'cache/archives/partial'), { recursive: true })
  const file = join(directory, 'apt.conf')
  writeFileSync(
    file,
    [
      `Dir::State::Lists "${directory}/lists";`,
      `Dir::Cache "${directory}/cache";`,
      'Acquire::Languages "none";',
      'Acquire::Retries "2";',
      // The machine's update hooks act on its own lists and caches.
      '#clear APT::Update::Pre-Invoke;',
      '#clear APT::Update::Post-Invoke;',
      '#clear APT::Update::Post-Invoke-Success;',
      '',
    ].join('\n'),
  )
  return file
}
