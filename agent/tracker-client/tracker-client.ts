import { createHash } from 'node:crypto'
import { hasCode, type PeercacheError } from '../../shared/base/errors.ts'
import { limits } from '../../shared/base/limits.ts'
import { isLoopback } from '../../shared/config/address.ts'
import type { CallName, Replied, RequestInit, RpcConnection } from '../../shared/rpc/connection.ts'
import { decodePeer, type Peer } from '../../shared/wire/codec.ts'
import type * as wire from '../../shared/wire/peercache_pb.ts'
import type { RequestContext } from '../base/request-context.ts'
import type { Session, Sessions } from './sessions.ts'

/**
 * Calls to a tracker. Where there are several, any can answer any call; but a blob's swarm and holders are with the
 * first in its line, so calls about one go `at` its digest. The rest go to the first in this agent's own line.
 */
export class TrackerClient {
  /** Trackers that could not serve one of these calls, and until when the next in line is asked instead. */
  #avoidedUntilMs: WeakMap<Session, number> | undefined

  constructor(
    private readonly sessions: Sessions,
    /** A hash, in hex. */
    private readonly routingKey: string,
  ) {}

  static of(sessions: Sessions, agentId: string): TrackerClient {
    return new TrackerClient(sessions, createHash('sha256').update(agentId).digest('hex'))
  }

  at(hex: string): TrackerClient {
    return new TrackerClient(this.sessions, hex)
  }

  /** The one that calls go to now. */
  get session(): Session | undefined {
    const { ring } = this.sessions
    return (
      (this.#avoidedUntilMs && ring.preferenceListFor(this.routingKey).find((session) => this.#isUsable(session))) ??
      ring.firstFor(this.routingKey)
    )
  }

  get hasFailedOver(): boolean {
    return this.#avoidedUntilMs !== undefined
  }

  /**
   * Whether the talk that failed so is worth having with another tracker, which calls then go to: one may be full, or cut
   * off from Redis or from the others, and still be connected.
   */
  failOver(session: Session, error: unknown): boolean {
    if (error === session.connection.closed.reason) return this.connected
    if (this.trackerCount < 2 || !(hasCode(error, 'unreachable') || hasCode(error, 'full'))) return false
    ;(this.#avoidedUntilMs ??= new WeakMap()).set(session, performance.now() + limits.failoverMs)
    return this.sessions.ring.members.some((other) => this.#isUsable(other))
  }

  get connected(): boolean {
    return this.trackerCount > 0
  }

  /** Of those that it is connected to. */
  get trackerCount(): number {
    return this.sessions.ring.members.length
  }

  /** Whether the cluster is one of several trackers. */
  get hasFallbacks(): boolean {
    return this.sessions.isListed
  }

  get tracker(): string {
    return this.sessions.addresses
  }

  /** Why there is no session. */
  get problem(): PeercacheError | undefined {
    return this.connected ? undefined : this.sessions.problem
  }

  /**
   * The session. An errand rides out a restart of the tracker; but if the token is refused, or the outage is already
   * longer than the errand's timeout, it fails after one more attempt.
   */
  require({ signal, timeoutMs }: Pick<RequestContext, 'signal' | 'timeoutMs'>): Promise<Session> {
    return this.#waitForSession(signal, () => performance.now() - this.sessions.outageSinceMs >= timeoutMs)
  }

  /** For calls that can safely be repeated: one that is cut off is made again on the next session. */
  call<Name extends CallName>(name: Name, request: RequestInit<Name>, signal: AbortSignal): Promise<Replied<Name>> {
    return this.onSession(signal, (connection) => connection.call(name, request, { signal }))
  }

  /** Like `call`, for any talk that can safely be repeated. */
  onSession<T>(signal: AbortSignal, work: (connection: RpcConnection) => Promise<T>): Promise<T> {
    return this.#callWithFailover(work, signal, () => this.#waitForSession(signal, () => false))
  }

  /** Fails as `unreachable` where `call` would wait. */
  callOnce<Name extends CallName>(
    name: Name,
    request: RequestInit<Name>,
    signal?: AbortSignal,
  ): Promise<Replied<Name>> {
    return this.onAnySession((connection) => connection.call(name, request, { signal }), signal)
  }

  /** Like `onSession`, but talk that is cut off is repeated only if another tracker is there to stand in. */
  onAnySession<T>(work: (connection: RpcConnection) => Promise<T>, signal?: AbortSignal): Promise<T> {
    return this.#callWithFailover(work, signal, () => {
      this.sessions.redialRequested.notifyAll()
      throw this.sessions.problem
    })
  }

  /** For news that is worth nothing later. */
  notify<Name extends CallName>(name: Name, request: RequestInit<Name>): void {
    this.session?.connection.call(name, request).catch(() => undefined)
  }

  notifyAll<Name extends CallName>(name: Name, request: RequestInit<Name>): void {
    for (const { connection } of this.sessions.ring.members) connection.call(name, request).catch(() => undefined)
  }

  /** Splits items by the tracker that comes first for each. */
  split<T>(items: readonly T[], hexOf: (item: T) => string): { trackerClient: TrackerClient; items: T[] }[] {
    if (this.trackerCount < 2) return items.length === 0 ? [] : [{ trackerClient: this, items: [...items] }]
    const groups = new Map<Session | undefined, { trackerClient: TrackerClient; items: T[] }>()
    for (const item of items) {
      const session = this.sessions.ring.firstFor(hexOf(item))
      if (!groups.get(session)?.items.push(item))
        groups.set(session, { trackerClient: this.at(hexOf(item)), items: [item] })
    }
    return [...groups.values()]
  }

  /** A peer that the tracker sees on loopback is on the tracker's host, and from here is reached at that address. */
  reachable(peers: wire.Peer[]): Peer[] {
    const host = this.session?.ip
    return peers
      .map(decodePeer)
      .map((peer) => (host && isLoopback(peer.host) && !isLoopback(host) ? { ...peer, host } : peer))
  }

  async #callWithFailover<T>(
    work: (connection: RpcConnection) => Promise<T>,
    signal: AbortSignal | undefined,
    onOutage: () => Promise<Session>,
  ): Promise<T> {
    for (;;) {
      const session = this.session ?? (await onOutage())
      try {
        return await work(session.connection)
      } catch (error) {
        signal?.throwIfAborted()
        const wasDisconnected = session.connection.closed.aborted && hasCode(error, 'unreachable')
        if (!wasDisconnected && !this.failOver(session, error)) throw error
      }
    }
  }

  #isUsable(session: Session): boolean {
    return (this.#avoidedUntilMs?.get(session) ?? 0) <= performance.now()
  }

  async #waitForSession(signal: AbortSignal, shouldGiveUp: () => boolean): Promise<Session> {
    const { sessions } = this
    sessions.waiting++
    try {
      for (let attempts = 0; ; attempts++) {
        const { session } = this
        if (session) return session
        if (attempts > 0 && (hasCode(sessions.problem, 'not-allowed') || shouldGiveUp())) throw sessions.problem
        sessions.redialRequested.notifyAll()
        await sessions.attempted.wait(signal)
      }
    } finally {
      sessions.waiting--
    }
  }
}
