import type { Session } from 'node:inspector'

const MAILBOX = 'readsplit.v1.private-fields'
// A built-in module is the same object in every context, which `globalThis` is not under a test runner.
const MAILBOX_EXPRESSION = `process.getBuiltinModule('node:inspector')[Symbol.for('${MAILBOX}')]`

interface Reply {
  readonly result: { readonly objectId?: string }
  readonly privateProperties?: readonly { readonly value?: { readonly objectId?: string; readonly value?: unknown } }[]
}

/** A session inside the process answers before `post` returns. */
function ask(session: Session, method: string, params: object): Reply {
  let reply: Reply | undefined
  session.post(method, params, (_error, result) => (reply = result as Reply | undefined))
  if (reply === undefined) throw new Error(`${method} gave no answer`)
  return reply
}

/**
 * The values of an object's `#private` fields, or none in a runtime that does not allow it. The MariaDB adapter keeps
 * its settings nowhere else, and without them a replica would silently lose the primary's TLS. No port is opened.
 */
export function privateValues(target: object): unknown[] {
  const mailbox = { target, values: [] }
  let inspector: (typeof import('node:inspector') & Record<symbol, unknown>) | undefined
  let session: Session | undefined
  try {
    inspector = process.getBuiltinModule('node:inspector') as NonNullable<typeof inspector>
    inspector[Symbol.for(MAILBOX)] = mailbox
    session = new inspector.Session()
    session.connect()
    const { objectId } = ask(session, 'Runtime.evaluate', { expression: `${MAILBOX_EXPRESSION}.target` }).result
    const { privateProperties = [] } = ask(session, 'Runtime.getProperties', { objectId, ownProperties: true })
    ask(session, 'Runtime.callFunctionOn', {
      objectId,
      functionDeclaration: `function (...values) { ${MAILBOX_EXPRESSION}.values = values }`,
      arguments: privateProperties.map(({ value }) => ({ objectId: value?.objectId, value: value?.value })),
    })
    return mailbox.values
  } catch {
    return []
  } finally {
    session?.disconnect()
    if (inspector !== undefined) delete inspector[Symbol.for(MAILBOX)]
  }
}
