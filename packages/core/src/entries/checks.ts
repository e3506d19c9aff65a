// `@readsplit/core/checks`: for checking what users give, with errors in the same words everywhere,
// and for finding and reaching the servers that it names.
export { type Found, finderFor, whyNotFound } from '../discovery/finder.ts'
export { connectPinned, ipOf, pinnedSocket, pinnedStream, withIp } from '../discovery/pinned.ts'
export {
  checkChoice,
  checkFunction,
  checkKeys,
  checkPresent,
  invalidOption,
  invalidReplica,
  isRecord,
  unsupportedOrm,
  without,
} from '../options/checks.ts'
export { splitUrls } from '../options/environment.ts'
export { labelled } from '../options/settings.ts'
export { outcomeOf } from '../policy/outcome.ts'
