/**
 * The lane is a second connection, for calls that carry blocks. The same port also accepts streams, which are in
 * shared/stream/.
 */
import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { type AddressInfo, createServer, type Server, type Socket } from 'node:net'
import { deadline, deferred, onAbort } from '../async/waiting.ts'
import { Watchdog } from '../async/watchdog.ts'
import { causeOf, PeercacheError } from '../base/errors.ts'
import { KiB, limits } from '../base/limits.ts'
import { type Address, formatAddress } from '../config/address.ts'
import { acceptTls, dialTls, type LaneTicket } from '../stream/tls.ts'
import type { Arrival, Expect } from '../stream/relay-threads.ts'
import type { Pipe } from './pipe.ts'
import { SocketPipe } from './socket-pipe.ts'

export async function dialLane(host: string, ticket: LaneTicket, signal: AbortSignal): Promise<Pipe> {
  const opened: { pipe?: SocketPipe } = {}
  // The server sends nothing but heartbeats until it is called, so nothing is lost before there is a pipe.
  const socket = await dialTls(
    host,
    ticket,
    (chunk) => opened.pipe?.receive(chunk),
    signal,
    () => opened.pipe?.room(),
  )
  return (opened.pipe = new SocketPipe(socket, false))
}

/** For a client that does not speak TLS. libp2p reads a message of 14 bytes, and reports that it is not one of its own. */
const wrongPort = '\x0ethis is a lane'
/** A TLS record starts with its type, a version, and the length of the rest in two bytes (RFC 8446, 5.1). */
const record = { handshakeType: 22, headerBytes: 5, maxBytes: 17 * KiB }
const namePattern = /[0-9a-f]{32}/g

/** Reads a connection's first TLS record, which is the ClientHello, and leaves the connection paused. */
function readHello(tcp: Socket, onHello: (hello: Buffer) => void): void {
  let hello = Buffer.alloc(0)
  const watchdog = new Watchdog(limits.admissionMs, () => tcp.destroy()).unref()
  const onData = (chunk: Buffer): void => {
    hello = Buffer.concat([hello, chunk])
    if (hello.length > record.maxBytes) return void tcp.destroy()
    if (hello[0] !== record.handshakeType) return void tcp.off('data', onData).end(wrongPort)
    if (hello.length < record.headerBytes || hello.length < record.headerBytes + hello.readUInt16BE(3)) return
    watchdog.stop()
    tcp.off('data', onData).pause()
    onHello(hello)
  }
  tcp.on('data', onData).once('close', () => watchdog.stop())
}

/** Listens on the lane port, and passes each connection to the issuer of the ticket that its ClientHello names. */
export class LaneServer {
  readonly #server: Server
  readonly #tickets = new Map<string, (arrival: Arrival) => void>()
  readonly #sockets = new Set<Socket>()

  private constructor() {
    this.#server = createServer((tcp) => {
      this.#sockets.add(tcp.on('error', () => undefined).once('close', () => this.#sockets.delete(tcp)))
      readHello(tcp, (hello) => {
        const names = hello.toString('latin1').match(namePattern) ?? []
        const onArrival = names.map((name) => this.#tickets.get(name)).find(Boolean)
        if (onArrival) onArrival({ tcp, hello })
        else tcp.destroy()
      })
    })
    this.#server.maxConnections = limits.maxConnections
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
    const ticket = this.#newTicket(({ tcp, hello }) => {
      acceptTls(tcp, hello, ticket.key, deadline(limits.admissionMs)).then(
        // A ticket's name is sent in the clear, so the ticket is spent only here, once the client has proved the key.
        (socket) => (this.#tickets.delete(ticket.name) ? accept(new SocketPipe(socket)) : socket.destroy()),
        () => undefined,
      )
    })
    onAbort(until, () => this.#tickets.delete(ticket.name))
    return ticket
  }

  /** Creates a ticket for a stream. The first connection that names it spends it. */
  readonly expect: Expect = (signal) => {
    const { promise, resolve, reject } = deferred<Arrival>()
    const ticket = this.#newTicket((arrival) => {
      this.#tickets.delete(ticket.name)
      resolve(arrival)
    })
    const watchdog = new Watchdog(limits.admissionMs, () => reject(new Error('the receiver did not connect'))).unref()
    const unlisten = onAbort(signal, reject)
    const forget = (): void => {
      this.#tickets.delete(ticket.name)
      watchdog.stop()
      unlisten()
    }
    promise.then(forget, forget)
    return { ticket, arrival: promise }
  }

  close(): void {
    this.#server.close()
    for (const socket of this.#sockets) socket.destroy()
  }

  #newTicket(onArrival: (arrival: Arrival) => void): LaneTicket {
    const name = randomBytes(16).toString('hex')
    this.#tickets.set(name, onArrival)
    return { port: this.port, name, key: randomBytes(32) }
  }
}
