import type { Address, ListenAddress } from '../config/address.ts'
import type { Streams } from '../stream/streams.ts'
import type { Authenticator, MemberRole } from './admission.ts'
import type { Handlers, RpcConnection } from './connection.ts'
import type { LanedConnection } from './laned-connection.ts'

/** The other end of a connection, once it has proved that it belongs to the cluster. */
export interface Member {
  id: string
  /** The IP address that the connection comes from or goes to. */
  host: string
  role: MemberRole
  connection: RpcConnection
  /** Whether it authenticated with that secret. Only the side that accepted the connection has this. */
  hasProved?: (secret: Uint8Array) => boolean
}

export type DialledMember = Member & { connection: LanedConnection }

/** Returns the handlers for the calls that a member may make, whichever side dialled. */
export type Serve = (member: Member) => Handlers

export interface NetworkOptions {
  /** 32 secret bytes, from which the peer id is derived. */
  identitySeed: Uint8Array
  authenticator: Authenticator
  listen?: ListenAddress
  /**
   * The port on which to accept lanes, on the host of `listen`. Without one, lanes are neither accepted nor dialled.
   */
  lanePort?: number | 'off'
  /** The daemon will open relays, so the network should prepare to run them off the main thread. */
  relays?: boolean
  /** Called when a lane could not be opened. */
  onNoLane?: (host: string, port: number, cause: string) => void
}

/**
 * The transport between daemons: it dials and accepts connections. Both ends of a connection have been authenticated
 * before either can make a call on it. The real one is in libp2p-network.ts, and the simulation supplies another.
 */
export interface Network {
  readonly id: string
  /** The port that it listens on, once it has started. */
  readonly port: number
  /** The port of its lane, and the number of lanes that it has dialled and that are still open. */
  readonly lane: { port: number; open: number } | undefined
  /** It is undefined until the network has started, and if lanes are off. */
  readonly streams: Streams | undefined
  /** Starts listening. It must be called once, before the first dial. */
  start(serve?: Serve): Promise<void>
  /** Fails as `not-allowed` if either side rejects the other, and otherwise as `unreachable`. */
  dialTracker(address: Address, signal: AbortSignal): Promise<DialledMember>
  /** Fails if another peer than `agent.id` answers. */
  dialAgent(agent: Address & { id: string }, signal: AbortSignal): Promise<DialledMember>
  /** Closes every connection, and goes on under the peer id of that seed, on the same ports. */
  changeIdentity(identitySeed: Uint8Array): Promise<void>
  /** Authenticates every accepted connection again, and closes those that no longer pass. */
  review(): void
  close(): Promise<void>
}
