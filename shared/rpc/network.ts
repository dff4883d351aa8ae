import type { Connection, Libp2p, Stream } from '@libp2p/interface'
import { deadline, onAbort, unlessAborted, within } from '../async/waiting.ts'
import { causeOf, hasCode, PeercacheError, systemError } from '../base/errors.ts'
import { limits } from '../base/limits.ts'
import { type Address, formatAddress } from '../config/address.ts'
import type { Authenticator, Ends, Hello, MemberRole } from './admission.ts'
import { type Handlers, RpcConnection } from './connection.ts'
import { dialLane, LaneServer, type LaneTicket } from './lane.ts'
import { attachLane, LanedConnection, type LaneSource } from './laned-connection.ts'
import { abortConnection, createNode, fromMultiaddr, toMultiaddrs } from './libp2p.ts'
import { StreamPipe } from './stream-pipe.ts'

const protocol = '/peercache/1.0.0'

/** The other end of a link, as it has proved itself. */
export interface Member {
  id: string
  /** The IP address that it is seen at. */
  host: string
  role: MemberRole
  connection: RpcConnection
}

export interface NetworkOptions {
  /** 32 secret bytes, which fix the peer id. */
  identitySeed: Uint8Array
  authenticator: Authenticator
  listen?: Address
  /** Where its lane listens, on the same host. Without one, it neither takes lanes nor dials them. */
  lanePort?: number | 'off'
  /** Hears why a lane could not be had. */
  onNoLane?: (host: string, port: number, cause: string) => void
  /** The calls that an admitted member may make, whoever dialled. */
  serve?: (member: Member) => Handlers
}

/** Makes and takes links. Nobody gets a link without having proved that it belongs to the cluster. */
export class Network {
  readonly #node: Libp2p
  readonly #options: NetworkOptions
  readonly #abortController = new AbortController()
  readonly #admitted = new WeakSet<Connection>()
  /** Those that dialled us, with what they showed. */
  readonly #guests = new Map<RpcConnection, { ends: Ends; hello: Hello }>()
  #lanes: LaneServer | undefined
  /** While dialling lanes fails, blocks do not wait for the next try. */
  #lanesFail = false
  #dialledLanes = 0

  private constructor(node: Libp2p, options: NetworkOptions) {
    this.#node = node
    this.#options = options
  }

  static async start(options: NetworkOptions): Promise<Network> {
    const { listen, lanePort = 'off' } = options
    let node: Libp2p | undefined
    try {
      const addresses = listen ? (await toMultiaddrs(listen)).slice(0, 1) : []
      node = await createNode(options.identitySeed, addresses)
      const network = new Network(node, options)
      node.addEventListener('connection:open', ({ detail }) => network.#expelUnlessAdmitted(detail))
      await node.handle(protocol, (stream, transport) => network.#accept(stream, transport), { maxInboundStreams: 1 })
      await node.start()
      const host = addresses[0] && fromMultiaddr(addresses[0]).host
      if (host && lanePort !== 'off') network.#lanes = await LaneServer.listen({ host, port: lanePort })
      return network
    } catch (error) {
      await node?.stop()
      if (!listen || error instanceof PeercacheError) throw error
      // libp2p keeps only the text of the system's error.
      const code = /\bE[A-Z]{4,}\b/.exec(causeOf(error))?.[0]
      const cause = causeOf(code ? systemError(code) : error)
      throw new PeercacheError('failed', `cannot listen on ${formatAddress(listen)}: ${cause}; choose another --listen`)
    }
  }

  get id(): string {
    return this.#node.peerId.toString()
  }

  /** The port that it listens on. */
  get port(): number {
    const [address] = this.#node.getMultiaddrs()
    return address ? fromMultiaddr(address).port : 0
  }

  /** The port of its lane, and how many lanes it has dialled that are open. */
  get lane(): { port: number; open: number } | undefined {
    return this.#lanes && { port: this.#lanes.port, open: this.#dialledLanes }
  }

  /** Fails as `not-allowed` if either side rejects the other, and otherwise as `unreachable`. */
  async dialTracker(address: Address, signal: AbortSignal): Promise<Member & { connection: LanedConnection }> {
    const tracker = `the tracker at ${formatAddress(address)}`
    try {
      return await this.#dial(address, undefined, signal)
    } catch (error) {
      if (hasCode(error, 'not-allowed')) {
        const mend = "check --tracker, and that --token-file is from that tracker's tokens/ directory"
        throw new PeercacheError(
          'not-allowed',
          `no link to ${tracker}: ${error.message}${error.message.includes('; ') ? '' : `; ${mend}`}`,
        )
      }
      throw new PeercacheError('unreachable', `cannot reach ${tracker}: ${causeOf(error)}; check that it is running`)
    }
  }

  dialAgent(agent: Address & { id: string }, signal: AbortSignal): Promise<Member & { connection: LanedConnection }> {
    return this.#dial(agent, agent.id, signal)
  }

  /** Closes the links of those who would no longer be admitted. */
  review(): void {
    for (const [connection, { ends, hello }] of this.#guests) {
      try {
        if (this.#options.authenticator.verify(ends, hello) !== undefined) continue
      } catch {
        // It is told why when it dials again.
      }
      connection.close('it is no longer admitted')
    }
  }

  async close(): Promise<void> {
    this.#abortController.abort(new PeercacheError('unreachable', 'shutting down'))
    for (const transport of this.#node.getConnections()) abortConnection(transport, new Error('shutting down'))
    this.#lanes?.close()
    await this.#node.stop()
  }

  async #dial(
    address: Address,
    agentId: string | undefined,
    caller: AbortSignal,
  ): Promise<Member & { connection: LanedConnection }> {
    const attempt = new AbortController()
    const { signal } = attempt
    const timer = setTimeout(() => attempt.abort(new Error('it does not answer')), limits.admissionMs)
    const unlisten = [caller, this.#abortController.signal].map((cause) =>
      onAbort(cause, (reason) => attempt.abort(reason)),
    )
    let transport: Connection | undefined
    try {
      // Forced, so as not to share a connection that the other side dialled: our requests would queue behind our blocks.
      transport = await this.#node.dial(await unlessAborted(toMultiaddrs(address), signal), { signal, force: true })
      const ends = this.#ends(transport)
      if (agentId !== undefined && ends.remote !== agentId) throw new Error('another peer has that address')
      const connection = new LanedConnection(new StreamPipe(await transport.newStream(protocol, { signal }), transport))
      const { authenticator } = this.#options
      const hello = authenticator.prove(ends, agentId === undefined ? 'tracker' : 'agent')
      const answer = await connection.call('hello', hello, { signal })
      const role = authenticator.verify(ends, answer)
      if (role === undefined || (role === 'tracker') !== (agentId === undefined)) {
        throw new PeercacheError('not-allowed', "it cannot prove that it belongs to this token's cluster")
      }
      const { member } = this.#admit(transport, connection, role)
      if (answer.lane && this.#lanes) connection.laneSource = this.#laneSource(member.host, answer.lane)
      return { ...member, connection }
    } catch (error) {
      if (transport) abortConnection(transport, new Error('not admitted'))
      signal.throwIfAborted()
      throw error instanceof AggregateError ? error.errors[0] : error
    } finally {
      clearTimeout(timer)
      unlisten.forEach((stop) => stop())
    }
  }

  #accept(stream: Stream, transport: Connection): void {
    const { authenticator } = this.#options
    const ends = this.#ends(transport)
    let greeted = this.#admitted.has(transport)
    const connection: RpcConnection = new RpcConnection(new StreamPipe(stream, transport), {
      hello: (hello) => {
        const isFirst = !greeted
        greeted = true
        const role = isFirst ? authenticator.verify(ends, hello) : undefined
        if (role === undefined) throw new PeercacheError('not-allowed', 'it does not accept this token')
        this.#guests.set(connection, { ends, hello })
        onAbort(connection.closed, () => this.#guests.delete(connection))
        const { handlers } = this.#admit(transport, connection, role)
        const lane = this.#lanes?.issue(connection.closed, (pipe) => attachLane(connection, pipe, handlers))
        return { ...authenticator.prove(ends, role === 'tracker' ? 'tracker' : 'agent'), lane }
      },
    })
  }

  #admit(transport: Connection, connection: RpcConnection, role: MemberRole): { member: Member; handlers: Handlers } {
    const member = {
      id: this.#ends(transport).remote,
      host: fromMultiaddr(transport.remoteAddr).host,
      role,
      connection,
    }
    this.#admitted.add(transport)
    const handlers = this.#options.serve?.(member) ?? {}
    connection.admit(handlers)
    return { member, handlers }
  }

  #laneSource(host: string, ticket: LaneTicket): LaneSource {
    return {
      open: async () => {
        try {
          const pipe = await dialLane(host, ticket, deadline(limits.admissionMs))
          this.#lanesFail = false
          return pipe
        } catch (error) {
          if (!this.#lanesFail) this.#options.onNoLane?.(host, ticket.port, causeOf(error))
          this.#lanesFail = true
          return causeOf(error)
        }
      },
      patience: (opening) => within(opening, this.#lanesFail ? 0 : limits.laneWaitMs),
      count: (change) => (this.#dialledLanes += change),
    }
  }

  #expelUnlessAdmitted(transport: Connection): void {
    const timer = setTimeout(() => {
      if (!this.#admitted.has(transport)) abortConnection(transport, new Error('not admitted in time'))
    }, limits.admissionMs).unref()
    transport.addEventListener('close', () => clearTimeout(timer), { once: true })
  }

  #ends(transport: Connection): Ends {
    return { local: this.id, remote: transport.remotePeer.toString() }
  }
}
