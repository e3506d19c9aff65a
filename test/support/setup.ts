// Runs before each test file. Tests with a cluster of their own get the check here, and those of a stage get it earlier.
import { afterAll, afterEach } from 'vitest'
import { forget, openClients, watchClients } from './open-clients'

watchClients()

afterEach(async () => {
  // Loaded late, so that a test of what importing readsplit does is the first to import it.
  if (openClients().length > 0) await (await import('./settled')).expectSettled()
})

afterAll(() => forget(() => true))
