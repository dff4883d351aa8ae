/** The two ends of a stream's connection, which carries bytes one way. */
import type { Socket } from 'node:net'
import { acceptTls, dialTls, type LaneTicket } from './tls.ts'

export interface SendingSocket {
  /** Resolves when the bytes may be reused, and rejects if the connection is lost. */
  write(bytes: Uint8Array): Promise<void>
  /** Closes the connection after what has been written. */
  end(): void
  /** Closes the connection at once, and discards what has not been sent. */
  reset(): void
}

export interface ReceivingSocket {
  readonly closed: Promise<void>
  /** Chunks that are under way may still arrive. */
  pause(): void
  resume(): void
  close(): void
}

/** Dials a stream. A chunk's memory is reused as soon as `onData` returns. */
export type DialStream = (onData: (chunk: Uint8Array) => void, signal: AbortSignal) => Promise<ReceivingSocket>

/** Waits for the connection that redeems a ticket. */
export type AcceptStream = (signal: AbortSignal) => Promise<SendingSocket>

export function streamDialler(host: string, ticket: LaneTicket): DialStream {
  return async (onData, signal) => {
    const socket = await dialTls(host, ticket, onData, signal)
    return {
      closed: new Promise((resolve) => (socket.closed ? resolve() : socket.once('close', () => resolve()))),
      pause: () => void socket.pause(),
      resume: () => void socket.resume(),
      close: () => void socket.destroy(),
    }
  }
}

/** The arguments are those of `acceptTls`. */
export async function acceptStream(
  tcp: Socket,
  hello: Uint8Array,
  key: Uint8Array,
  signal: AbortSignal,
): Promise<SendingSocket> {
  const socket = await acceptTls(tcp, hello, key, signal)
  return {
    write: (bytes) =>
      new Promise((resolve, reject) => socket.write(bytes, (error) => (error ? reject(error) : resolve()))),
    end: () => socket.destroySoon(),
    reset: () => {
      if (tcp.destroyed || socket.destroyed) return
      // A socket that is shutting down cannot be reset. Otherwise the TLS socket closes once the TCP socket has.
      if (socket.writableEnded) socket.destroy()
      else tcp.resetAndDestroy()
    },
  }
}
