export interface Socket {
  readonly destroyed: boolean
  readonly writable?: boolean
  destroy(error: Error): unknown
  on(event: 'error', listener: () => void): unknown
  unref?(): unknown
  once(event: 'close', listener: () => void): unknown
}

const GOODBYE_MS = 100

/** A pool's sockets. No driver gives up on a server that has stopped answering, or lets the process exit meanwhile. */
export class Sockets {
  readonly #open = new Set<Socket>()

  add(socket: Socket | undefined): void {
    if (socket === undefined || socket.destroyed || this.#open.has(socket)) return
    this.#open.add(socket)
    socket.once('close', () => this.#open.delete(socket))
  }

  breakNow(): void {
    for (const socket of [...this.#open]) breakSocket(socket)
  }

  /** Waits briefly so that the driver's quit message can arrive, and the server logs no aborted connection. */
  destroy(): void {
    const sockets = [...this.#open]
    if (sockets.length === 0) return
    for (const socket of sockets) socket.unref?.()
    setTimeout(() => sockets.forEach(breakSocket), GOODBYE_MS).unref()
  }
}

/** A driver fails its queries only if the socket ends with an error. It may have stopped listening for one. */
export function breakSocket(socket: Socket | undefined): void {
  socket?.on('error', () => {})
  socket?.destroy(Object.assign(new Error('Connection closed by readsplit'), { code: 'ECONNRESET' }))
}
