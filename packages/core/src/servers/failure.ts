import { processWide } from '../process-wide.ts'

export type FailureKind =
  /** No connection could be made, so nothing was sent. */
  | 'unreachable'
  /** The server refused the account or the database. */
  | 'rejected'
  /** The connection broke. */
  | 'lost'
  /** The server stopped answering probes. */
  | 'silent'
  /** The application's own pool had no connection to spare. */
  | 'busy'
  /** Replay cancelled the read. */
  | 'conflict'
  /** The statement turned out to write. */
  | 'read-only'
  /** Only the primary has the table, column or feature, at least for now. */
  | 'missing'
  /** The statement failed in some other way, which may be only because the replica is behind. */
  | 'statement'

/** The fields that pg, mysql2 and mariadb put on their errors. */
export interface DriverError {
  readonly code?: unknown
  readonly errno?: unknown
  readonly message?: unknown
  readonly severity?: unknown
  /** The MySQL drivers' word for an error that ends the connection. */
  readonly fatal?: unknown
  readonly cause?: unknown
}

export interface Failure {
  readonly kind: FailureKind
  readonly code: string | undefined
}

/** What one kind of server and its drivers mean by an error. `callers` is for one that no other server would avoid. */
export type FailureReader = (error: DriverError) => FailureKind | 'callers' | undefined

const NO_ROUTE = ['ECONNREFUSED', 'ENOTFOUND', 'EAI_AGAIN', 'EHOSTUNREACH', 'ENETUNREACH', 'EADDRNOTAVAIL']

const whileConnecting = processWide('connect-errors', () => new WeakSet<object>())

/** Notes that this was raised while getting a connection, so that nothing was sent. */
export function failedToConnect<Thrown>(error: Thrown): Thrown {
  if (typeof error === 'object' && error !== null) whileConnecting.add(error)
  return error
}

export function isConnectError(error: unknown): boolean {
  return whileConnecting.has(error as object)
}

function ofSocket({ code }: DriverError): FailureKind | undefined {
  if (NO_ROUTE.includes(code as string)) return 'unreachable'
  return /^(E[A-Z]{4,}|ERR_(SSL|TLS|SOCKET|STREAM)_\w+)$/.test(String(code)) ? 'lost' : undefined
}

/** An error and its causes, innermost first: a pool's timeout says less than the refusal behind it. */
export function causesOf(error: unknown): DriverError[] {
  const chain: DriverError[] = []
  for (let cause = error; typeof cause === 'object' && cause !== null && chain.length < 8; ) {
    chain.unshift(cause)
    cause = (cause as DriverError).cause ?? (cause as AggregateError).errors?.[0]
  }
  return chain
}

/**
 * Goes by where it happened: getting a connection, keeping it, or running the statement. Codes only refine that, so an
 * error that nobody foresaw still moves a read on. `undefined` for an error that belongs to the caller.
 */
export function recognise(error: unknown, read: FailureReader): Failure | undefined {
  const chain = causesOf(error)
  const cause = chain.find((each) => (ofSocket(each) ?? read(each)) !== undefined) ?? chain[0]
  if (cause === undefined) return undefined
  // A driver throws these at an argument that it cannot send.
  const isBadArgument = cause instanceof TypeError || cause instanceof RangeError
  const kind = ofSocket(cause) ?? read(cause) ?? (isBadArgument ? 'callers' : 'statement')
  const code = (cause.code ?? cause.errno)?.toString()
  if (!chain.some((each) => whileConnecting.has(each))) return kind === 'callers' ? undefined : { kind, code }
  return { kind: kind === 'busy' || kind === 'rejected' ? kind : 'unreachable', code }
}

export function wasNeverSent(failure: Failure | undefined): boolean {
  return failure?.kind === 'unreachable' || failure?.kind === 'rejected' || failure?.kind === 'busy'
}

export function isConnectionFailure(failure: Failure | undefined): boolean {
  return wasNeverSent(failure) || failure?.kind === 'lost' || failure?.kind === 'silent'
}

/** Too many connections for the server or the account, or no memory or thread for another. */
const CROWDED_CODES = [
  ...['53000', '53200', '53300', '53400'],
  ...['1040', 'ER_CON_COUNT_ERROR', '1203', 'ER_TOO_MANY_USER_CONNECTIONS'],
  ...['1226', 'ER_USER_LIMIT_REACHED', '1135', 'ER_CANT_CREATE_THREAD'],
]

/** Whether a server that turned a connection away with this code is running, and only has too many. */
export function isCrowded(code: string | undefined): boolean {
  return CROWDED_CODES.includes(code ?? '')
}

const FULL_MESSAGES = [
  // PgBouncer, at its limit for all clients, and for one database or user.
  /no more connections allowed|client connections exceeded/i,
  // Supavisor.
  /max client(s| connections) reached/i,
  // A server's own refusal, where a pooler passes it on under another code, or pg-native under none.
  /too many (clients|connections)|remaining connection slots are reserved|could not fork new process/i,
]

/** PgBouncer has one code, 08P01, for being full and for having lost its server, so only the words tell them apart. */
export function saysFull(message: string | undefined): boolean {
  return FULL_MESSAGES.some((pattern) => pattern.test(message ?? ''))
}

/** Whether the server, and not the session's own transaction, turned a write down for being read-only. */
export function wasDemoted(failure: Failure | undefined): boolean {
  return failure?.kind === 'read-only' && !/^(1792|ER_CANT_EXECUTE_IN_READ_ONLY_TRANSACTION)$/.test(failure.code ?? '')
}

/** For a connection that has ended with no error from its driver. */
export function lostError(): Error {
  return Object.assign(new Error('The connection was lost'), { code: 'ECONNRESET' })
}

/** The error for callers that are queued at a former primary's pool. Prisma knows a socket's error by all three fields. */
export function turnedAway(): Error {
  const fields = { code: 'ECONNREFUSED', syscall: 'connect', errno: -111 }
  return failedToConnect(Object.assign(new Error('The server is no longer the primary'), fields))
}
