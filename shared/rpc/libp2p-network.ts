import type { Connection, Libp2p, Stream } from '@libp2p/interface'
import { firstToSucceed } from '../async/stagger.ts'
import { deadline, onAbort, unlessAborted, within } from '../async/waiting.ts'
import { Watchdog } from '../async/watchdog.ts'
import { causeOf, hasCode, PeercacheError, systemError } from '../base/errors.ts'
import { limits } from '../base/limits.ts'
import { type Address, defaultTrackerPort, formatAddress } from '../config/address.ts'
import { loadLibc } from '../io/libc.ts'
import { NodeStreams } from '../stream/node-streams.ts'
import type { Streams } from '../stream/streams.ts'
import type { LaneTicket } from '../stream/tls.ts'
import { type Ends, type Hello, knows, type MemberRole } from './admission.ts'
import { type Handlers, RpcConnection } from './connection.ts'
import { dialLane, LaneServer } from './lane.ts'
import { attachLane, LanedConnection, laneFeatures, type LaneSource } from './laned-connection.ts'
import { abortConnection, createNode, fromMultiaddr, resolveListenHost, toMultiaddrs } from './libp2p.ts'
import type { DialledMember, Member, Network, NetworkOptions, Serve } from './network.ts'
import { StreamPipe } from './stream-pipe.ts'

const protocol = '/peercache/1.0.0'
/**
 * How long one of a name's addresses has, for its whole handshake, before the next is tried too. A daemon that listens on IPv4
 * only waits longer, because its peers cannot reach it if it becomes known by an IPv6 address.
 */
const nextAddressMs = { usual: 1000, onlyIPv4: 4000 }

/** What libp2p says when the first bytes from the other end are not its own protocol. */
const otherProtocol = /Missing newline|Message length too long|Invalid message length|Protocol selection failed/i

function cannotListen(listen: Address | undefined, error: unknown): unknown {
  if (!listen || error instanceof PeercacheError) return error
  // libp2p keeps only the text of the system's error.
  const code = /\bE[A-Z]{4,}\b/.exec(causeOf(error))?.[0]
  const cause = causeOf(code ? systemError(code) : error)
  return new PeercacheError('failed', `cannot listen on ${formatAddress(listen)}: ${cause}; choose another --listen`)
}

/** The real network: libp2p over TCP with Noise for calls, and a TLS lane beside it for blocks. */
export class Libp2pNetwork implements Network {
  streams: Streams | undefined
  #node: Libp2p
  /** Settles when a change of identity has ended. */
  #changing: Promise<unknown> = Promise.resolve()
  #port = 0
  readonly #options: NetworkOptions
  readonly #abortController = new AbortController()
  readonly #admitted = new WeakSet<Connection>()
  /** The admitted inbound connections, with the hello that each sent, so that `review` can verify them again. */
  readonly #inbound = new Map<RpcConnection, { ends: Ends; hello: Hello }>()
  /** The IP address that this node listens on. */
  readonly #host: string | undefined
  #serve: Serve | undefined
  #lanes: LaneServer | undefined
  /** True if the last lane dial failed. Calls then do not wait for the next dial to finish. */
  #lanesFail = false
  #dialledLanes = 0

  private constructor(node: Libp2p, options: NetworkOptions, host: string | undefined) {
    this.#node = node
    this.#options = options
    this.#host = host
  }

  static async create(options: NetworkOptions): Promise<Libp2pNetwork> {
    const { listen } = options
    try {
      const host = listen && (await resolveListenHost(listen))
      const node = await createNode(options.identitySeed, listen && host ? { host, port: listen.port } : undefined)
      return new Libp2pNetwork(node, options, host)
    } catch (error) {
      throw cannotListen(listen, error)
    }
  }

  async start(serve?: Serve): Promise<void> {
    const [node, host, { listen, lanePort = 'off' }] = [this.#node, this.#host, this.#options]
    this.#serve = serve
    try {
      await this.#handleConnections(node)
      await node.start()
      const [address] = node.getMultiaddrs()
      this.#port = address ? fromMultiaddr(address).port : (listen?.port ?? 0)
      if (!host || lanePort === 'off') return
      this.#lanes = await LaneServer.listen({ host, port: lanePort })
      const libc = this.#options.relays ? await loadLibc().catch(() => undefined) : undefined
      this.streams = new NodeStreams(this.#lanes.expect, libc, this.#abortController.signal)
    } catch (error) {
      await node.stop()
      throw cannotListen(listen, error)
    }
  }

  get id(): string {
    return this.#node.peerId.toString()
  }

  get port(): number {
    return this.#port
  }

  get lane(): { port: number; open: number } | undefined {
    return this.#lanes && { port: this.#lanes.port, open: this.#dialledLanes }
  }

  async dialTracker(address: Address, signal: AbortSignal): Promise<DialledMember> {
    const tracker = `the tracker at ${formatAddress(address)}`
    try {
      return await this.#dial(address, undefined, signal)
    } catch (error) {
      if (hasCode(error, 'not-allowed')) {
        const fix = "check --tracker, and that --token-file is the current one from that tracker's tokens/ directory"
        throw new PeercacheError(
          'not-allowed',
          `no connection to ${tracker}: ${error.message}${error.message.includes('; ') ? '' : `; ${fix}`}`,
        )
      }
      const problem = otherProtocol.test(causeOf(error))
        ? `something else answers there, such as its --http or --lane-port; give --tracker the port of its --listen, which is ${defaultTrackerPort} by default`
        : `${causeOf(error)}; check that it is running`
      throw new PeercacheError('unreachable', `cannot reach ${tracker}: ${problem}`)
    }
  }

  dialAgent(agent: Address & { id: string }, signal: AbortSignal): Promise<DialledMember> {
    return this.#dial(agent, agent.id, signal)
  }

  changeIdentity(identitySeed: Uint8Array): Promise<void> {
    const change = async (): Promise<void> => {
      this.#abortController.signal.throwIfAborted()
      const node = await createNode(identitySeed, this.#host ? { host: this.#host, port: this.#port } : undefined)
      await this.#handleConnections(node)
      await this.#stopNode('the agent is changing its id')
      this.#node = node
      await node.start()
    }
    const changing = this.#changing.then(change)
    this.#changing = changing.catch(() => undefined)
    return changing
  }

  review(): void {
    for (const [connection, { ends, hello }] of this.#inbound) {
      try {
        if (this.#options.authenticator.verify(ends, hello) !== undefined) continue
      } catch {
        // The other end learns the reason when it dials again.
      }
      connection.close('it is no longer admitted')
    }
  }

  async close(): Promise<void> {
    this.#abortController.abort(new PeercacheError('unreachable', 'shutting down'))
    await this.#changing
    const stopping = this.#stopNode('shutting down')
    this.#lanes?.close()
    await stopping
  }

  async #handleConnections(node: Libp2p): Promise<void> {
    node.addEventListener('connection:open', ({ detail }) => this.#closeUnlessAdmitted(detail))
    await node.handle(protocol, (stream, transport) => this.#accept(stream, transport), { maxInboundStreams: 1 })
  }

  async #stopNode(cause: string): Promise<void> {
    for (const transport of this.#node.getConnections()) abortConnection(transport, new Error(cause))
    await this.#node.stop()
  }

  /** Connects to whichever of the name's addresses answers first, since one of them may be silent. */
  async #connect(address: Address, signal: AbortSignal): Promise<Connection> {
    const [addresses] = await unlessAborted(Promise.all([toMultiaddrs(address), this.#changing]), signal)
    // A change of identity leaves the node stopped if it could not have its port back.
    if (this.#node.status === 'stopped') await this.#node.start()
    // `force` opens a new connection even if the other side has dialled us. On a shared connection, our requests would
    // queue behind the blocks that we send.
    return firstToSucceed(
      addresses.map((one) => (signal) => this.#node.dial(one, { signal, force: true })),
      {
        delayMs: nextAddressMs[this.#host === '0.0.0.0' && !this.#options.listen?.isAnyHost ? 'onlyIPv4' : 'usual'],
        discard: (spare) => abortConnection(spare, new Error('not needed')),
        signal,
      },
    )
  }

  async #dial(address: Address, agentId: string | undefined, caller: AbortSignal): Promise<DialledMember> {
    const attempt = new AbortController()
    const { signal } = attempt
    const watchdog = new Watchdog(limits.admissionMs, () => attempt.abort(new Error('it does not answer')))
    const unlisten = [caller, this.#abortController.signal].map((cause) =>
      onAbort(cause, (reason) => attempt.abort(reason)),
    )
    let transport: Connection | undefined
    try {
      transport = await this.#connect(address, signal)
      const ends = this.#ends(transport)
      if (agentId !== undefined && ends.remote !== agentId) throw new Error('another peer has that address')
      const connection = new LanedConnection(new StreamPipe(await transport.newStream(protocol, { signal }), transport))
      const { authenticator } = this.#options
      const hello = authenticator.prove(ends, agentId === undefined ? 'tracker' : 'agent')
      const answer = await connection.call('hello', { ...hello, ...laneFeatures }, { signal })
      const role = authenticator.verify(ends, answer)
      if (role === undefined || (role === 'tracker') !== (agentId === undefined)) {
        throw new PeercacheError('not-allowed', "it cannot prove that it belongs to this token's cluster")
      }
      const { member } = this.#admit(transport, connection, role)
      const { lane, laneHeartbeats, laneLookups, laneQueries } = answer
      if (lane && this.#lanes)
        connection.enableLane({ ...this.#laneSource(member.host, lane), laneHeartbeats, laneLookups, laneQueries })
      return { ...member, connection }
    } catch (error) {
      if (transport) abortConnection(transport, new Error('not admitted'))
      signal.throwIfAborted()
      throw error instanceof AggregateError ? error.errors[0] : error
    } finally {
      watchdog.stop()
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
        this.#inbound.set(connection, { ends, hello })
        onAbort(connection.closed, () => this.#inbound.delete(connection))
        const { handlers } = this.#admit(transport, connection, role, (secret) => knows(secret, ends, hello))
        const lane = this.#lanes?.issue(connection.closed, (pipe) => attachLane(connection, pipe, handlers, hello))
        return { ...authenticator.prove(ends, role === 'tracker' ? 'tracker' : 'agent'), ...laneFeatures, lane }
      },
    })
  }

  #admit(
    transport: Connection,
    connection: RpcConnection,
    role: MemberRole,
    hasProved?: Member['hasProved'],
  ): { member: Member; handlers: Handlers } {
    const member = {
      id: this.#ends(transport).remote,
      host: fromMultiaddr(transport.remoteAddr).host,
      role,
      connection,
      hasProved,
    }
    this.#admitted.add(transport)
    const handlers = this.#serve?.(member) ?? {}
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
      waitForOpen: (opening) => within(opening, this.#lanesFail ? 0 : limits.laneWaitMs),
      count: (change) => (this.#dialledLanes += change),
    }
  }

  #closeUnlessAdmitted(transport: Connection): void {
    const watchdog = new Watchdog(limits.admissionMs, () => {
      if (!this.#admitted.has(transport)) abortConnection(transport, new Error('not admitted in time'))
    }).unref()
    transport.addEventListener('close', () => watchdog.stop(), { once: true })
  }

  #ends(transport: Connection): Ends {
    return { local: this.id, remote: transport.remotePeer.toString() }
  }
}
