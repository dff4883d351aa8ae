import { limits } from '../../shared/base/limits.ts'
import type { Peer } from '../../shared/wire/codec.ts'
import type { Backoff } from './backoff.ts'

/** A peer that a download is connected to or is dialling, with the scheduler's state for it. */
export interface Neighbour extends Backoff {
  peer: Peer
  addedMs: number
  /** Whether its first have message has arrived. */
  ready: boolean
  /** When its last have message arrived. It is Infinity while a Watch call is in flight, and for an unsure peer. */
  lastHaveMs: number
  /** The blocks that it has and this download lacks. */
  has: Set<number> | 'all'
  /**
   * How many of its replies in a row had no data. It is set only for an unsure peer: one that does not know the bundle,
   * but may have some of its files.
   */
  emptyReplies?: number
  /** How many requests to it are in flight. */
  requests: number
  /** How many of those requests have been hedged. It gets no new request until they are answered. */
  hedged: number
  /**
   * How many blocks it has delivered on time. It may have at most one more request than this in flight (slow start).
   */
  delivered: number
  /** The longest run that it may be asked for. This grows while its replies are as quick as others'. */
  runBlocks: number
  /**
   * Its last request was late or declined. It gets one request at a time, and its blocks may be requested elsewhere.
   */
  lagging: boolean
}

const maxPeers = { neighbours: 8, candidates: 32 }

/**
 * A handshake costs both sides CPU, and in a herd all agents start at once. So a download dials only `initialPeers` at
 * first, to get blocks flowing, and then one peer at a time. Each dial waits for the previous peer to answer, and then
 * for `pauseFactor` times as long as that took. Dials are never held more than `maxPauseMs` apart.
 *
 * A download with no capacity for more requests stops at `leastPeers`. It does not stop sooner, because its window may
 * only be full of requests that queue at slow neighbours.
 */
const dialPacing = { initialPeers: 2, leastPeers: limits.downloadWindow.least, pauseFactor: 2, maxPauseMs: 700 }

export function offers({ has }: Neighbour, index: number): boolean {
  return has === 'all' || has.has(index)
}

export function offersAny({ has }: Neighbour): boolean {
  return has === 'all' || has.size > 0
}

/**
 * The peers of one download: its neighbours, the candidates that it may dial next, and banned peers. It does no I/O.
 */
export class PeerSet {
  /** The array is replaced and never modified, so a loop over it can safely remove neighbours. */
  members: readonly Neighbour[] = []
  #candidates: Peer[] = []
  #nextDialMs = 0
  #lastReadyMs = 0
  readonly #bannedUntilMs = new Map<string, number>()

  get(id: string): Neighbour | undefined {
    return this.members.find(({ peer }) => peer.id === id)
  }

  /** Adds peers from the tracker, which lists the most promising first. They go ahead of the older candidates. */
  addCandidates(peers: readonly Peer[]): void {
    const fresh = peers.filter(({ id }) => !this.get(id))
    const older = this.#candidates.filter(({ id }) => !fresh.some((peer) => peer.id === id))
    this.#candidates = [...fresh, ...older].slice(0, maxPeers.candidates)
  }

  /** Records a neighbour's first answer, which brings the next dial forward. */
  markReady(neighbour: Neighbour, nowMs: number): void {
    neighbour.ready = true
    this.#lastReadyMs = nowMs
    this.#nextDialMs = Math.min(this.#nextDialMs, nowMs + dialPacing.pauseFactor * (nowMs - neighbour.addedMs))
  }

  ban(id: string, untilMs: number): void {
    this.#bannedUntilMs.set(id, untilMs)
  }

  remove(neighbour: Neighbour): void {
    this.members = this.members.filter((member) => member !== neighbour)
  }

  /** Turns candidates into neighbours, as far as `dialPacing` allows. Returns the peers to dial. */
  addNeighbours(nowMs: number, hasCapacity: boolean): Peer[] {
    if (this.members.length >= maxPeers.neighbours || this.#candidates.length === 0) return []
    const wantsMore = hasCapacity || this.members.length < dialPacing.leastPeers
    const due = wantsMore && nowMs >= this.#nextDialMs ? 1 : 0
    const added = this.#unbannedCandidates(nowMs).splice(
      0,
      Math.max(due, dialPacing.initialPeers - this.members.length),
    )
    if (added.length > 0) this.#nextDialMs = nowMs + dialPacing.maxPauseMs
    const fresh = {
      addedMs: nowMs,
      ready: false,
      lastHaveMs: Infinity,
      requests: 0,
      hedged: 0,
      delivered: 0,
      runBlocks: 1,
      lagging: false,
      backoffMs: 0,
      backoffUntilMs: 0,
    }
    this.members = [...this.members, ...added.map((peer) => ({ peer, has: new Set<number>(), ...fresh }))]
    return added
  }

  /**
   * Returns a neighbour to replace, if the set is full and a candidate could take its place. A neighbour qualifies if
   * it has been in the set for `trialMs`, is idle, and is lagging or has no block that the download needs. Among those,
   * the one with the lowest delivery rate is chosen.
   */
  findReplaceable(nowMs: number, trialMs: number): Neighbour | undefined {
    const due = nowMs >= this.#nextDialMs && nowMs - this.#lastReadyMs >= trialMs / 2
    if (!due || this.members.length < maxPeers.neighbours || this.#unbannedCandidates(nowMs).length === 0)
      return undefined
    const deliveryRate = ({ delivered, addedMs }: Neighbour): number => delivered / (nowMs - addedMs)
    return this.members
      .filter(
        (neighbour) =>
          neighbour.ready &&
          neighbour.requests === 0 &&
          nowMs - neighbour.addedMs > trialMs &&
          (neighbour.lagging || !offersAny(neighbour)),
      )
      .sort((neighbour, other) => deliveryRate(neighbour) - deliveryRate(other))[0]
  }

  #unbannedCandidates(nowMs: number): Peer[] {
    return (this.#candidates = this.#candidates.filter(({ id }) => (this.#bannedUntilMs.get(id) ?? 0) <= nowMs))
  }
}
