import { isRecord } from '@readsplit/core/checks'
import type { Dialect } from 'readsplit'
import { serverCodeOfRustError, severityOfRustError, socketCodeOfRustError } from './rust-engine-error.ts'

/** Adapters replace socket errors with kinds of their own, and Prisma with codes. They are turned back here. */
const SOCKET_CODES: Record<string, string> = {
  DatabaseNotReachable: 'ECONNREFUSED',
  TlsConnectionError: 'ECONNREFUSED',
  ConnectionClosed: 'ECONNRESET',
  SocketTimeout: 'ETIMEDOUT',
  P1001: 'ECONNREFUSED',
  P1002: 'ETIMEDOUT',
  P1011: 'ECONNREFUSED',
  P1017: 'ECONNRESET',
}

const thrownByExtensions = new WeakSet<object>()

/** For what a replica's chain of extensions throws. Prisma puts its version on whatever comes from below them. */
export function fromExtension(error: unknown): never {
  if (isRecord(error) && error.clientVersion === undefined) thrownByExtensions.add(error)
  throw error
}

/**
 * The error as the driver raised it, as far as Prisma's wrapping has kept it. `undefined` for bad arguments, for a
 * row that was not found, and for what a replica's own extensions throw. Prisma drops the severity of a few errors, so
 * a function that raises 53300, 28000, 28P01 or 3D000 passes for a refused connection.
 */
export function driverError(error: unknown, dialect: Dialect): unknown {
  if (!isRecord(error) || error.name === 'PrismaClientValidationError' || error.code === 'P2025') return undefined
  if (thrownByExtensions.has(error)) return undefined
  const meta = isRecord(error.meta) ? error.meta : {}
  const wrapper = error.name === 'DriverAdapterError' ? error : meta.driverAdapterError
  if (!isRecord(wrapper) || !isRecord(wrapper.cause)) {
    const socketCode = SOCKET_CODES[String(error.code ?? error.errorCode)] ?? socketCodeOfRustError(meta)
    if (socketCode !== undefined) return { code: socketCode }
    const code = typeof meta.code === 'string' ? meta.code : serverCodeOfRustError(error, dialect)
    const message = meta.message ?? error.message
    return code === undefined ? error : fromServer(code, message, severityOfRustError(message))
  }
  const { kind, originalCode, originalMessage, severity, cause } = wrapper.cause
  const socketCode = SOCKET_CODES[String(kind)]
  if (socketCode !== undefined) return { code: socketCode }
  // The mariadb pool reports a server that it cannot reach as a timeout, with the reason as text.
  if (originalCode === '45028' && cause !== undefined) return { code: 'ECONNREFUSED' }
  return fromServer(String(originalCode), originalMessage, severity)
}

function fromServer(code: string, message: unknown, severity: unknown): unknown {
  // A negative number is the operating system's, from the socket.
  if (code.startsWith('-')) return { code: 'ECONNRESET' }
  return { code, errno: /^\d+$/.test(code) ? Number(code) : undefined, message, severity }
}
