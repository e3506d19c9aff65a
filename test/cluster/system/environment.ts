// A developer's shell holds credentials, and settings such as PGHOST, DATABASE_URL or NODE_OPTIONS that would change
// what a test does. So a program that the tests start inherits only the variables that are named here.

const BASIC = /^(PATH|TMPDIR)$/
const TEST_SETTINGS = /^READSPLIT_TEST_/

/** Where package managers keep their settings and caches, and how they reach their registries. */
const FOR_DOWNLOADS = [
  /^(HOME|XDG_(CACHE|CONFIG|DATA)_HOME)$/,
  /^(https?|all|no)_proxy$/i,
  /^(SSL_CERT_(FILE|DIR)|(CURL|REQUESTS)_CA_BUNDLE|NODE_EXTRA_CA_CERTS|GIT_SSL_CAINFO)$/,
  // The other npm_ variables that pnpm and npx give a script would make npm act on this workspace.
  /^npm_config_(registry|cafile|cache|userconfig)$/i,
  /^(COREPACK_\w+|PNPM_HOME|PRISMA_ENGINES_MIRROR|APT_CONFIG|CONDARC|MAMBARC|(CONDA|MAMBA)_(SSL_VERIFY|CHANNEL_ALIAS))$/,
]

function inherit(...patterns: RegExp[]): Record<string, string> {
  const isWanted = (name: string) => patterns.some((pattern) => pattern.test(name))
  return Object.fromEntries(Object.entries(process.env).filter(([name]) => isWanted(name))) as Record<string, string>
}

/** For a server, an application under test, or a command that works on local files. */
export const basicEnvironment = () => inherit(BASIC)

/** For a script of the tests' own, which may start servers in its turn. */
export const scriptEnvironment = () => inherit(BASIC, TEST_SETTINGS)

/** For a package manager. */
export const downloadEnvironment = () => inherit(BASIC, ...FOR_DOWNLOADS)
