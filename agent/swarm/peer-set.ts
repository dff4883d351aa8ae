import type { Peer } from '../../shared/wire/codec.ts'

export interface Neighbour {
  peer: Peer
  addedMs: number
  /** It has said what it has. */
  ready: boolean
  /** When it last said so; Infinity while it is being asked. */
  lastHaveMs: number
  /** Of the blocks that we lack. */
  has: Set<number> | 'all'
  /** There for one that only may have them: its answers in a row that had nothing. */
  emptyReplies?: number
  requests: number
  /** Of those, the ones that have been hedged. It is asked for nothing more until they are answered. */
  hedged: number
  /** Blocks that came in time. It is given one request more than that, at most. */
  delivered: number
  /** It was late or busy when last asked: it gets one request at a time, and is not relied on. */
  lagging: boolean
  backoffMs: number
  backoffUntilMs: number
}

const maxPeers = { neighbours: 8, candidates: 32 }

/**
 * A handshake costs both sides CPU, and in a herd everyone starts at once. So a few neighbours are dialled at first,
 * to get blocks flowing, and then one more at a time for as long as the download could take more. Each waits for the
 * one before, and rests in proportion to how long that took.
 */
const dialPacing = { initialPeers: 2, pauseFactor: 2, maxPauseMs: 700 }

export function offers({ has }: Neighbour, index: number): boolean {
  return has === 'all' || has.has(index)
}

export function offersAny({ has }: Neighbour): boolean {
  return has === 'all' || has.size > 0
}

/** The few peers that one download talks to, those that it might, and those that it will not. Pure. */
export class PeerSet {
  /** Replaced, never changed, so that a loop over it may dismiss as it goes. */
  members: readonly Neighbour[] = []
  #candidates: Peer[] = []
  #nextDialMs = 0
  #lastReadyMs = 0
  readonly #bannedUntilMs = new Map<string, number>()

  get(id: string): Neighbour | undefined {
    return this.members.find(({ peer }) => peer.id === id)
  }

  /** The most promising come first. */
  addCandidates(peers: readonly Peer[]): void {
    const fresh = peers.filter(({ id }) => !this.get(id))
    const older = this.#candidates.filter(({ id }) => !fresh.some((peer) => peer.id === id))
    this.#candidates = [...fresh, ...older].slice(0, maxPeers.candidates)
  }

  /** The neighbour has answered for the first time. */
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

  /** Fills the free places from the spares, and returns the newcomers. */
  addNeighbours(nowMs: number, hasCapacity: boolean): Peer[] {
    if (this.members.length >= maxPeers.neighbours || this.#candidates.length === 0) return []
    const due = hasCapacity && nowMs >= this.#nextDialMs ? 1 : 0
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
      lagging: false,
      backoffMs: 0,
      backoffUntilMs: 0,
    }
    this.members = [...this.members, ...added.map((peer) => ({ peer, has: new Set<number>(), ...fresh }))]
    return added
  }

  /** A neighbour that has had `trialMs` to be of use, is of none now, and has been of the least: if another could take its place. */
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
