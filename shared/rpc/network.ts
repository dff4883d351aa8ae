import type { Connection, Libp2p, Stream } from '@libp2p/interface'
import { type Address, formatAddress } from '../config/address.ts'
import { causeOf, hasCode, PeercacheError, systemError } from '../base/errors.ts'
import { limits } from '../base/limits.ts'
import { deadline, onAbort, unlessAborted, within } from '../async/waiting.ts'
import type { Credentials, Ends, Hello, Standing } from './admission.ts'
import { dialLane, LaneServer, type LaneTicket } from './lane.ts'
import { attachLane, LanedLink, type LaneSource } from './laned-connection.ts'
import { createNode, fromMultiaddr, sever, toMultiaddrs } from './libp2p.ts'
import { type Handlers, Link } from './connection.ts'
import { StreamPipe } from './stream-pipe.ts'

const protocol = '/peercache/1.0.0'

/** The other end of a link, as it has proved itself. */
export interface Member {
  id: string
  /** The IP address that it is seen at. */
  host: string
  standing: Standing
  link: Link
}

export interface NetworkOptions {
  /** 32 secret bytes, which fix the peer id. */
  identitySeed: Uint8Array
  credentials: Credentials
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
  readonly #ending = new AbortController()
  readonly #admitted = new WeakSet<Connection>()
  /** Those that dialled us, with what they showed. */
  readonly #guests = new Map<Link, { ends: Ends; hello: Hello }>()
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
      await node.handle(protocol, (stream, connection) => network.#accept(stream, connection), { maxInboundStreams: 1 })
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
  async dialTracker(address: Address, signal: AbortSignal): Promise<Member & { link: LanedLink }> {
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

  dialAgent(agent: Address & { id: string }, signal: AbortSignal): Promise<Member & { link: LanedLink }> {
    return this.#dial(agent, agent.id, signal)
  }

  /** Closes the links of those who would no longer be admitted. */
  review(): void {
    for (const [link, { ends, hello }] of this.#guests) {
      try {
        if (this.#options.credentials.judge(ends, hello) !== undefined) continue
      } catch {
        // It is told why when it dials again.
      }
      link.close('it is no longer admitted')
    }
  }

  async close(): Promise<void> {
    this.#ending.abort(new PeercacheError('unreachable', 'shutting down'))
    for (const connection of this.#node.getConnections()) sever(connection, new Error('shutting down'))
    this.#lanes?.close()
    await this.#node.stop()
  }

  async #dial(
    address: Address,
    agentId: string | undefined,
    caller: AbortSignal,
  ): Promise<Member & { link: LanedLink }> {
    const attempt = new AbortController()
    const { signal } = attempt
    const timer = setTimeout(() => attempt.abort(new Error('it does not answer')), limits.admissionMs)
    const unlisten = [caller, this.#ending.signal].map((cause) => onAbort(cause, (reason) => attempt.abort(reason)))
    let connection: Connection | undefined
    try {
      // Forced, so as not to share a connection that the other side dialled: our requests would queue behind our blocks.
      connection = await this.#node.dial(await unlessAborted(toMultiaddrs(address), signal), { signal, force: true })
      const ends = this.#ends(connection)
      if (agentId !== undefined && ends.remote !== agentId) throw new Error('another peer has that address')
      const link = new LanedLink(new StreamPipe(await connection.newStream(protocol, { signal }), connection))
      const { credentials } = this.#options
      const hello = credentials.prove(ends, agentId === undefined ? 'tracker' : 'agent')
      const answer = await link.call('hello', hello, { signal })
      const standing = credentials.judge(ends, answer)
      if (standing === undefined || (standing === 'tracker') !== (agentId === undefined)) {
        throw new PeercacheError('not-allowed', "it cannot prove that it belongs to this token's cluster")
      }
      const { member } = this.#admit(connection, link, standing)
      if (answer.lane && this.#lanes) link.laneSource = this.#laneSource(member.host, answer.lane)
      return { ...member, link }
    } catch (error) {
      if (connection) sever(connection, new Error('not admitted'))
      signal.throwIfAborted()
      throw error instanceof AggregateError ? error.errors[0] : error
    } finally {
      clearTimeout(timer)
      unlisten.forEach((stop) => stop())
    }
  }

  #accept(stream: Stream, connection: Connection): void {
    const { credentials } = this.#options
    const ends = this.#ends(connection)
    let greeted = this.#admitted.has(connection)
    const link: Link = new Link(new StreamPipe(stream, connection), {
      hello: (hello) => {
        const isFirst = !greeted
        greeted = true
        const standing = isFirst ? credentials.judge(ends, hello) : undefined
        if (standing === undefined) throw new PeercacheError('not-allowed', 'it does not accept this token')
        this.#guests.set(link, { ends, hello })
        onAbort(link.closed, () => this.#guests.delete(link))
        const { handlers } = this.#admit(connection, link, standing)
        const lane = this.#lanes?.issue(link.closed, (pipe) => attachLane(link, pipe, handlers))
        return { ...credentials.prove(ends, standing === 'tracker' ? 'tracker' : 'agent'), lane }
      },
    })
  }

  #admit(connection: Connection, link: Link, standing: Standing): { member: Member; handlers: Handlers } {
    const member = {
      id: this.#ends(connection).remote,
      host: fromMultiaddr(connection.remoteAddr).host,
      standing,
      link,
    }
    this.#admitted.add(connection)
    const handlers = this.#options.serve?.(member) ?? {}
    link.admit(handlers)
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

  #expelUnlessAdmitted(connection: Connection): void {
    const timer = setTimeout(() => {
      if (!this.#admitted.has(connection)) sever(connection, new Error('not admitted in time'))
    }, limits.admissionMs).unref()
    connection.addEventListener('close', () => clearTimeout(timer), { once: true })
  }

  #ends(connection: Connection): Ends {
    return { local: this.id, remote: connection.remotePeer.toString() }
  }
}
