import { createHash } from 'node:crypto'
import { isLoopback } from '../../shared/config/address.ts'
import { hasCode, type PeercacheError } from '../../shared/base/errors.ts'
import { limits } from '../../shared/base/limits.ts'
import type { CallName, Link, Replied, RequestInit } from '../../shared/rpc/connection.ts'
import { decodePeer, type Peer } from '../../shared/wire/codec.ts'
import type * as wire from '../../shared/wire/peercache_pb.ts'
import type { Errand } from '../base/request-context.ts'
import type { Session, Sessions } from './sessions.ts'

/**
 * Calls to a tracker. Where there are several, any can answer any call; but a blob's swarm and holders are with the
 * first in its line, so calls about one go `at` its digest. The rest go to the first in this agent's own line.
 */
export class Uplink {
  /** Trackers that could not serve one of these calls, and until when the next in line is asked instead. */
  #passedOver: WeakMap<Session, number> | undefined

  constructor(
    private readonly sessions: Sessions,
    /** A hash, in hex. */
    private readonly subject: string,
  ) {}

  static of(sessions: Sessions, agentId: string): Uplink {
    return new Uplink(sessions, createHash('sha256').update(agentId).digest('hex'))
  }

  at(hex: string): Uplink {
    return new Uplink(this.sessions, hex)
  }

  /** The one that calls go to now. */
  get session(): Session | undefined {
    const { ring } = this.sessions
    return (
      (this.#passedOver && ring.lineFor(this.subject).find((session) => this.#isWilling(session))) ??
      ring.firstFor(this.subject)
    )
  }

  get hasPassedOver(): boolean {
    return this.#passedOver !== undefined
  }

  /**
   * Whether the talk that failed so is worth having with another tracker, which calls then go to: one may be full, or cut
   * off from Redis or from the others, and still be connected.
   */
  passOver(session: Session, error: unknown): boolean {
    if (error === session.link.closed.reason) return this.connected
    if (this.trackerCount < 2 || !(hasCode(error, 'unreachable') || hasCode(error, 'full'))) return false
    ;(this.#passedOver ??= new WeakMap()).set(session, performance.now() + limits.passOverMs)
    return this.sessions.ring.members.some((other) => this.#isWilling(other))
  }

  get connected(): boolean {
    return this.trackerCount > 0
  }

  /** Of those that it is connected to. */
  get trackerCount(): number {
    return this.sessions.ring.members.length
  }

  /** Whether the cluster is one of several trackers. */
  get hasStandIns(): boolean {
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
  require({ signal, timeoutMs }: Pick<Errand, 'signal' | 'timeoutMs'>): Promise<Session> {
    return this.#waitForSession(signal, () => performance.now() - this.sessions.outageSinceMs >= timeoutMs)
  }

  /** For calls that can safely be repeated: one that is cut off is made again on the next session. */
  call<Name extends CallName>(name: Name, request: RequestInit<Name>, signal: AbortSignal): Promise<Replied<Name>> {
    return this.onSession(signal, (link) => link.call(name, request, { signal }))
  }

  /** Like `call`, for any talk that can safely be repeated. */
  onSession<T>(signal: AbortSignal, talk: (link: Link) => Promise<T>): Promise<T> {
    return this.#converse(talk, signal, () => this.#waitForSession(signal, () => false))
  }

  /** Fails as `unreachable` where `call` would wait. */
  callOnce<Name extends CallName>(
    name: Name,
    request: RequestInit<Name>,
    signal?: AbortSignal,
  ): Promise<Replied<Name>> {
    return this.onAnySession((link) => link.call(name, request, { signal }), signal)
  }

  /** Like `onSession`, but talk that is cut off is repeated only if another tracker is there to stand in. */
  onAnySession<T>(talk: (link: Link) => Promise<T>, signal?: AbortSignal): Promise<T> {
    return this.#converse(talk, signal, () => {
      this.sessions.hurry.ring()
      throw this.sessions.problem
    })
  }

  /** For news that is worth nothing later. */
  tell<Name extends CallName>(name: Name, request: RequestInit<Name>): void {
    this.session?.link.call(name, request).catch(() => undefined)
  }

  tellAll<Name extends CallName>(name: Name, request: RequestInit<Name>): void {
    for (const { link } of this.sessions.ring.members) link.call(name, request).catch(() => undefined)
  }

  /** Splits items by the tracker that comes first for each. */
  split<T>(items: readonly T[], hexOf: (item: T) => string): { uplink: Uplink; items: T[] }[] {
    if (this.trackerCount < 2) return items.length === 0 ? [] : [{ uplink: this, items: [...items] }]
    const groups = new Map<Session | undefined, { uplink: Uplink; items: T[] }>()
    for (const item of items) {
      const session = this.sessions.ring.firstFor(hexOf(item))
      if (!groups.get(session)?.items.push(item)) groups.set(session, { uplink: this.at(hexOf(item)), items: [item] })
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

  async #converse<T>(
    talk: (link: Link) => Promise<T>,
    signal: AbortSignal | undefined,
    inOutage: () => Promise<Session>,
  ): Promise<T> {
    for (;;) {
      const session = this.session ?? (await inOutage())
      try {
        return await talk(session.link)
      } catch (error) {
        signal?.throwIfAborted()
        const isCutOff = session.link.closed.aborted && hasCode(error, 'unreachable')
        if (!isCutOff && !this.passOver(session, error)) throw error
      }
    }
  }

  #isWilling(session: Session): boolean {
    return (this.#passedOver?.get(session) ?? 0) <= performance.now()
  }

  async #waitForSession(signal: AbortSignal, hopeless: () => boolean): Promise<Session> {
    const { sessions } = this
    sessions.waiting++
    try {
      for (let attempts = 0; ; attempts++) {
        const { session } = this
        if (session) return session
        if (attempts > 0 && (hasCode(sessions.problem, 'not-allowed') || hopeless())) throw sessions.problem
        sessions.hurry.ring()
        await sessions.attempted.next(signal)
      }
    } finally {
      sessions.waiting--
    }
  }
}
