/**
 * The TLS of lanes and streams. It uses `node:tls`, which takes a fraction of the CPU that Noise and yamux do in
 * JavaScript. It has no certificates: each connection has a pre-shared key, which was sent to its client over libp2p.
 */
import { constants } from 'node:crypto'
import { once } from 'node:events'
import type { Socket } from 'node:net'
import { setImmediate } from 'node:timers/promises'
import { connect, createSecureContext, type SecureContext, TLSSocket } from 'node:tls'
import { KiB, limits } from '../base/limits.ts'

/** Admits one connection to a lane port. `name` is the identity of the pre-shared key, and is sent in the clear. */
export interface LaneTicket {
  port: number
  name: string
  key: Uint8Array
}

const tlsOptions = {
  minVersion: 'TLSv1.3',
  ciphers: 'TLS_AES_128_GCM_SHA256',
  secureOptions: constants.SSL_OP_NO_TICKET,
} as const

/** All of a thread's dialled connections share this buffer, because each chunk is consumed before the next is read. */
const readBuffer = Buffer.allocUnsafe(64 * KiB)
let context: SecureContext | undefined
export const secureContext = (): SecureContext => (context ??= createSecureContext({ ...tlsOptions, ca: [] }))

/**
 * Returns how many of the bytes that are left should go in the next write. TLS encrypts all of a write before it sends
 * any, so a long one would leave the processor's cache.
 */
export function nextWriteBytes(leftBytes: number): number {
  return leftBytes < 2 * limits.averageBlockBytes ? leftBytes : limits.averageBlockBytes
}

/** Waits for the handshake, and destroys the socket if it fails or did not use the key. */
async function handshake(socket: TLSSocket, event: string, signal: AbortSignal): Promise<TLSSocket> {
  try {
    const closed = once(socket, 'close').then(() => Promise.reject(new Error('the connection was lost')))
    await Promise.race([once(socket, event, { signal }), closed])
    // A server without the key can still finish a handshake by showing a certificate. Node reports a handshake that did
    // use the key as a reused session.
    if (!socket.isSessionReused()) throw new Error('it does not have the key')
    return socket.setNoDelay(true)
  } catch (error) {
    socket.destroy()
    throw error
  }
}

/**
 * Dials a lane port. `onData` gets what the server sends, once that has proved the key. The chunk's memory is reused as
 * soon as it returns, unless `room` has provided that memory. It is asked after each chunk.
 */
export function dialTls(
  host: string,
  { port, name, key }: LaneTicket,
  onData: (chunk: Buffer) => void,
  signal: AbortSignal,
  room?: () => Buffer | undefined,
): Promise<TLSSocket> {
  let isProved = false
  const callback = (length: number, buffer: Buffer): void => {
    if ((isProved ||= socket.isSessionReused())) onData(buffer.subarray(0, length))
  }
  // Node's types lack `onread` for TLS, so it is spread in.
  const reading = { onread: { buffer: room ? () => room() ?? readBuffer : readBuffer, callback } }
  const socket: TLSSocket = connect({
    host,
    port,
    secureContext: secureContext(),
    pskCallback: () => ({ identity: name, psk: key }),
    ...reading,
  })
  return handshake(socket.on('error', ignore), 'secureConnect', signal)
}

/** Completes the server's side of a handshake. `hello` is what has been read from the connection already. */
export async function acceptTls(
  tcp: Socket,
  hello: Uint8Array,
  key: Uint8Array,
  signal: AbortSignal,
): Promise<TLSSocket> {
  tcp.on('error', ignore).unshift(hello)
  const psk = { pskCallback: () => key }
  const socket = new TLSSocket(tcp, { isServer: true, secureContext: secureContext(), ...psk })
  await handshake(socket.on('error', ignore), 'secure', signal)
  // Node reports the handshake from inside OpenSSL. A caller that reset the connection now would free the state that
  // OpenSSL is using, and crash the process.
  await setImmediate()
  return socket
}

/** A socket's error is followed by 'close', which is what its users wait for. */
function ignore(): void {
  return undefined
}
