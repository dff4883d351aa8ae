import type { Peer } from '../../shared/wire/codec.ts'

export interface Neighbour {
  peer: Peer
  sinceMs: number
  /** It has said what it has. */
  ready: boolean
  /** When it last said so; Infinity while it is being asked. */
  heardMs: number
  /** Of the blocks that we lack. */
  has: Set<number> | 'all'
  /** There for one that only may have them: its answers in a row that had nothing. */
  blanks?: number
  requests: number
  /** Of those, the ones that have been hedged. It is asked for nothing more until they are answered. */
  hedged: number
  /** Blocks that came in time. It is given one request more than that, at most. */
  delivered: number
  /** It was late or busy when last asked: it gets one request at a time, and is not relied on. */
  lagging: boolean
  restMs: number
  restUntilMs: number
}

const most = { neighbours: 8, spares: 32 }

/**
 * A handshake costs both sides CPU, and in a herd everyone starts at once. So a few neighbours are dialled at first,
 * to get blocks flowing, and then one more at a time for as long as the download could take more. Each waits for the
 * one before, and rests in proportion to how long that took.
 */
const meeting = { atFirst: 2, restTimes: 2, longestMs: 700 }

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
  #spares: Peer[] = []
  #nextMeetingMs = 0
  #lastMetMs = 0
  readonly #bannedUntilMs = new Map<string, number>()

  get(id: string): Neighbour | undefined {
    return this.members.find(({ peer }) => peer.id === id)
  }

  /** The most promising come first. */
  offered(peers: readonly Peer[]): void {
    const fresh = peers.filter(({ id }) => !this.get(id))
    const older = this.#spares.filter(({ id }) => !fresh.some((peer) => peer.id === id))
    this.#spares = [...fresh, ...older].slice(0, most.spares)
  }

  /** The neighbour has answered for the first time. */
  met(neighbour: Neighbour, nowMs: number): void {
    neighbour.ready = true
    this.#lastMetMs = nowMs
    this.#nextMeetingMs = Math.min(this.#nextMeetingMs, nowMs + meeting.restTimes * (nowMs - neighbour.sinceMs))
  }

  ban(id: string, untilMs: number): void {
    this.#bannedUntilMs.set(id, untilMs)
  }

  remove(neighbour: Neighbour): void {
    this.members = this.members.filter((member) => member !== neighbour)
  }

  /** Fills the free places from the spares, and returns the newcomers. */
  fill(nowMs: number, hungry: boolean): Peer[] {
    if (this.members.length >= most.neighbours || this.#spares.length === 0) return []
    const due = hungry && nowMs >= this.#nextMeetingMs ? 1 : 0
    const newcomers = this.#usableSpares(nowMs).splice(0, Math.max(due, meeting.atFirst - this.members.length))
    if (newcomers.length > 0) this.#nextMeetingMs = nowMs + meeting.longestMs
    const fresh = {
      sinceMs: nowMs,
      ready: false,
      heardMs: Infinity,
      requests: 0,
      hedged: 0,
      delivered: 0,
      lagging: false,
      restMs: 0,
      restUntilMs: 0,
    }
    this.members = [...this.members, ...newcomers.map((peer) => ({ peer, has: new Set<number>(), ...fresh }))]
    return newcomers
  }

  /** A neighbour that has had `trialMs` to be of use, is of none now, and has been of the least: if another could take its place. */
  replaceable(nowMs: number, trialMs: number): Neighbour | undefined {
    const due = nowMs >= this.#nextMeetingMs && nowMs - this.#lastMetMs >= trialMs / 2
    if (!due || this.members.length < most.neighbours || this.#usableSpares(nowMs).length === 0) return undefined
    const worth = ({ delivered, sinceMs }: Neighbour): number => delivered / (nowMs - sinceMs)
    return this.members
      .filter(
        (one) => one.ready && one.requests === 0 && nowMs - one.sinceMs > trialMs && (one.lagging || !offersAny(one)),
      )
      .sort((one, other) => worth(one) - worth(other))[0]
  }

  #usableSpares(nowMs: number): Peer[] {
    return (this.#spares = this.#spares.filter(({ id }) => (this.#bannedUntilMs.get(id) ?? 0) <= nowMs))
  }
}
