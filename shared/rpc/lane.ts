/**
 * The lane is a second connection, for blocks. It uses `node:tls`, which takes a fraction of the CPU that Noise and
 * yamux do in JavaScript. It has no certificates: a pre-shared key is generated for one admitted member, and sent to
 * that member over libp2p.
 */
import { constants, randomBytes } from 'node:crypto'
import { once } from 'node:events'
import type { AddressInfo, Socket } from 'node:net'
import { connect, createSecureContext, createServer, type SecureContext, type Server } from 'node:tls'
import { onAbort } from '../async/waiting.ts'
import { causeOf, PeercacheError } from '../base/errors.ts'
import { KiB, limits } from '../base/limits.ts'
import { type Address, formatAddress } from '../config/address.ts'
import type { Pipe } from './pipe.ts'
import { SocketPipe } from './socket-pipe.ts'

/** Admits one lane connection. It is valid while the libp2p connection that delivered it stays open. */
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

/** All dialled lanes share this buffer, because each chunk is consumed before the next is read. */
const readBuffer = Buffer.allocUnsafe(64 * KiB)
let clientContext: SecureContext | undefined

export async function dialLane(host: string, { port, name, key }: LaneTicket, signal: AbortSignal): Promise<Pipe> {
  const reading = {
    onread: { buffer: readBuffer, callback: (length: number) => pipe.receive(readBuffer.subarray(0, length)) },
  }
  const socket = connect({
    host,
    port,
    secureContext: (clientContext ??= createSecureContext({ ...tlsOptions, ca: [] })),
    pskCallback: () => ({ identity: name, psk: key }),
    ...reading,
  })
  const pipe: SocketPipe = new SocketPipe(socket)
  try {
    await once(socket, 'secureConnect', { signal })
    // A server without the key can still finish a handshake by showing a certificate. Node reports a handshake that did
    // use the key as a reused session.
    if (!socket.isSessionReused()) throw new Error('it does not have the key')
    return pipe
  } catch (error) {
    socket.destroy()
    throw error
  }
}

export class LaneServer {
  readonly #server: Server
  readonly #tickets = new Map<string, { key: Buffer; accept: (pipe: Pipe) => void }>()
  readonly #ticketNames = new WeakMap<Socket, string>()
  readonly #sockets = new Set<Socket>()

  private constructor() {
    const pskCallback = (socket: Socket, name: string): Buffer | null => {
      this.#ticketNames.set(socket, name)
      return this.#tickets.get(name)?.key ?? null
    }
    this.#server = createServer({ ...tlsOptions, pskCallback, handshakeTimeout: limits.admissionMs }, (socket) => {
      // A ticket's name is sent in the clear, so the ticket is spent only here, once the client has proved the key.
      const name = this.#ticketNames.get(socket) ?? ''
      const ticket = this.#tickets.get(name)
      this.#tickets.delete(name)
      if (ticket) ticket.accept(new SocketPipe(socket))
      else socket.destroy()
    })
    this.#server.maxConnections = limits.maxConnections
    this.#server.on('tlsClientError', (_, socket) => socket.destroy())
    this.#server.on('connection', (socket: Socket) =>
      this.#sockets.add(socket.once('close', () => this.#sockets.delete(socket))),
    )
  }

  static async listen(address: Address): Promise<LaneServer> {
    const lanes = new LaneServer()
    try {
      await once(lanes.#server.listen({ ...address, backlog: limits.maxPendingHandshakes }), 'listening')
    } catch (error) {
      throw new PeercacheError(
        'failed',
        `cannot listen on ${formatAddress(address)}: ${causeOf(error)}; choose another --lane-port`,
      )
    }
    // Running out of descriptors turns one member away, and must not end the daemon.
    lanes.#server.on('error', () => undefined)
    return lanes
  }

  get port(): number {
    return (this.#server.address() as AddressInfo).port
  }

  /** Creates a ticket that is valid until the signal aborts. `accept` is called with the lane that redeems it. */
  issue(until: AbortSignal, accept: (pipe: Pipe) => void): LaneTicket {
    const [name, key] = [randomBytes(16).toString('hex'), randomBytes(32)]
    this.#tickets.set(name, { key, accept })
    onAbort(until, () => this.#tickets.delete(name))
    return { port: this.port, name, key }
  }

  close(): void {
    this.#server.close()
    for (const socket of this.#sockets) socket.destroy()
  }
}
