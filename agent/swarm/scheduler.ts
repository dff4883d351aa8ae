import { limits } from '../../shared/base/limits.ts'
import type { Random } from '../../shared/base/random.ts'
import type { BlockRange } from '../../shared/model/block-list.ts'
import { type SentBlock, Window } from '../../shared/rpc/window.ts'
import type { Peer } from '../../shared/wire/codec.ts'
import type { Fault } from '../base/counters.ts'
import { BlockPicker } from './block-picker.ts'
import { type Neighbour, offers, offersAny, PeerSet } from './peer-set.ts'
import { type ScaledDuration, tuning } from './tuning.ts'

export type BlockRequest =
  | { to: 'peer'; peerId: string; index: number }
  /** This very block, which no neighbour has come up with. */
  | { to: 'tracker'; index: number }
  /** Whichever of these the swarm has not been sent yet. */
  | { to: 'seed'; wanted: BlockRange[] }

export type Action =
  | { kind: 'connect'; peer: Peer }
  /** Ask what it has gained. Ends in `gained`, or its `failed`. */
  | { kind: 'watch'; peerId: string }
  /** Its requests are void, and nothing more about it may be reported. */
  | { kind: 'disconnect'; peerId: string; fault?: Fault }
  /** Ends in `delivered`, `declined`, `deferred`, or the peer's `failed`. */
  | { kind: 'request'; request: BlockRequest }
  | { kind: 'report'; peerId: string; fault: Fault; index: number }

interface PendingRequest {
  sent: SentBlock
  from?: Neighbour
  /** Its block is free to be asked of another. */
  hedged: boolean
  /** Of a seed request: where the search for wanted blocks stopped. */
  searchedTo?: number
  /** It measures the tracker against slow neighbours. */
  isProbe?: boolean
}

function backOff(source: { backoffMs: number; backoffUntilMs: number }, nowMs: number): void {
  source.backoffMs = Math.min(Math.max(source.backoffMs * 2, tuning.backoffMs.min), tuning.backoffMs.max)
  source.backoffUntilMs = nowMs + source.backoffMs
}

/**
 * Decides which block to ask of whom, for one download. Pure: events and the time come in, and `next` gives actions.
 *
 * Neighbours supply whatever they have, rarest first. The tracker is asked for what the swarm has never been sent,
 * and for other blocks only once patience has run out, which is what guarantees progress.
 */
export class Scheduler {
  /** It keeps nothing, so it is no part of the swarm, and is never given the only copy of a block. */
  readonly isReadThrough: boolean
  readonly #picker: BlockPicker
  readonly #peerSet = new PeerSet()
  readonly #window = new Window(limits.downloadWindow)
  readonly #pendingRequests = new Map<BlockRequest, PendingRequest>()
  readonly #inFlight = { peer: 0, tracker: 0, seed: 0 }
  /** Spreads the moments at which a herd's members lose patience. */
  readonly #stallJitter: number
  #actions: Action[] = []
  /** A running mean of how long a block takes. */
  #meanBlockMs: number | undefined
  #idleMs = 0
  #idleSinceMs: number | undefined
  readonly #tracker = {
    /** It has nothing unsent among the blocks that we want. */
    exhausted: false,
    /** Seed requests start here; it has sent what we want before. */
    cursor: 0,
    /** Blocks since it last declined. It is given one request more than that, at most. */
    delivered: 0,
    backoffMs: 0,
    backoffUntilMs: 0,
    /** When to measure it against slow neighbours next. */
    probeAtMs: 0,
    probeEveryMs: 10_000,
  }

  /** With `onDemand`, nothing is fetched until it is wanted. */
  constructor(blockCount: number, random: Random, { isReadThrough = false, onDemand = false } = {}) {
    this.isReadThrough = isReadThrough
    this.#picker = new BlockPicker(blockCount, random, onDemand)
    this.#stallJitter = 1 + random() / 2
  }

  /** One that is passing may be asked for any block again, and so never is. */
  get complete(): boolean {
    return this.#picker.complete && !this.isReadThrough
  }

  /** Complete, and every peer that still owed an answer has given it or been reported. */
  get settled(): boolean {
    return this.complete && this.#peerSet.members.length === 0
  }

  /** The best rate that blocks have come at; 0 before the first. */
  get linkBytesPerMs(): number {
    return this.#window.peakBytesPerMs
  }

  /** How long may pass without a call of `next`. */
  get tickMs(): number {
    return Math.min(Math.max((this.#meanBlockMs ?? Infinity) / 2, tuning.tickMs.min), tuning.tickMs.max)
  }

  has(index: number): boolean {
    return this.#picker.has(index)
  }

  /** The block was found on this host. */
  found(index: number): void {
    this.#picker.add(index)
  }

  /** The block is no longer held, and is fetched again if it is wanted again. */
  lost(index: number): void {
    this.#picker.remove(index)
  }

  want(indexes: readonly number[] | 'all'): void {
    this.#picker.want(indexes)
  }

  /** A reader waits for the block. */
  prioritise(index: number): void {
    this.#picker.prioritise(index)
  }

  /** The tracker has named these peers, the most promising first. */
  offered(peers: readonly Peer[]): void {
    this.#peerSet.addCandidates(peers)
  }

  /** News from a neighbour: asked for, or come with a block. One that is `unsure` is tried for everything. */
  onHave(peerId: string, indexes: readonly number[] | 'all' | 'unsure', nowMs: number): void {
    const neighbour = this.#peerSet.get(peerId)
    if (!neighbour || neighbour.has === 'all') return
    if (!neighbour.ready) this.#peerSet.markReady(neighbour, nowMs)
    neighbour.lastHaveMs = nowMs
    if (indexes === 'all') {
      // A complete holder makes no block rarer than another.
      this.#subtractAvailability(neighbour)
      neighbour.has = 'all'
      return
    }
    if (indexes === 'unsure') Object.assign(neighbour, { emptyReplies: 0, lastHaveMs: Infinity })
    for (const index of indexes === 'unsure' ? Array(this.#picker.count).keys() : indexes) {
      if (index >= this.#picker.count || this.#picker.has(index) || neighbour.has.has(index)) continue
      neighbour.has.add(index)
      this.#picker.adjustAvailability(index, 1)
    }
  }

  /** The request has brought block `index`, in that many bytes on the wire, and it is verified and stored. */
  delivered(request: BlockRequest, index: number, bytes: number, nowMs: number): void {
    const pending = this.#removePending(request, bytes, nowMs)
    const isNew = !this.#picker.has(index)
    this.#picker.add(index)
    for (const { has } of this.#peerSet.members) if (has !== 'all') has.delete(index)
    if (!pending) return
    const tookMs = nowMs - pending.sent.atMs
    const meanBlockMs = this.#meanBlockMs ?? tookMs
    const inTime = tookMs <= this.#durationMs(tuning.hedge)
    // A seed request's time is mostly its wait among the herd's.
    if (isNew) this.#meanBlockMs = request.to === 'seed' ? meanBlockMs : meanBlockMs + (tookMs - meanBlockMs) / 8
    if (pending.from) {
      if (pending.from.emptyReplies) pending.from.emptyReplies = 0
      if (!inTime) return
      Object.assign(pending.from, { lagging: false, backoffMs: 0, delivered: pending.from.delivered + 1 })
      this.#idleMs = Math.max(0, this.#idleMs - tookMs)
      return
    }
    const tracker = this.#tracker
    Object.assign(tracker, { delivered: tracker.delivered + 1, backoffMs: 0, backoffUntilMs: 0 })
    if (request.to === 'seed') Object.assign(tracker, { exhausted: false, cursor: Math.max(tracker.cursor, index + 1) })
    else if (pending.isProbe && tookMs * tuning.hedge.blockTimes < meanBlockMs) this.#dropSlowNeighbours(tookMs, nowMs)
  }

  /** Busy or Not Yet from a peer; from the tracker, nothing unsent or no answer. None is a fault. */
  declined(request: BlockRequest, nowMs: number): void {
    const pending = this.#removePending(request, 0, nowMs)
    const tracker = this.#tracker
    if (pending?.from) {
      pending.from.lagging = true
      backOff(pending.from, nowMs)
    } else if (pending?.searchedTo !== undefined && pending.searchedTo < this.#picker.count) {
      tracker.cursor = Math.max(tracker.cursor, pending.searchedTo)
    } else if (pending) {
      Object.assign(tracker, { exhausted: true, cursor: 0, delivered: 0 })
      if (nowMs >= tracker.backoffUntilMs) backOff(tracker, nowMs)
    }
  }

  /** A peer had only that many bytes of a bundle's piece. That is no fault: nobody promises to hold a whole bundle. */
  deliveredPartly(request: BlockRequest, bytes: number, nowMs: number): void {
    const from = this.#removePending(request, bytes, nowMs)?.from
    if (!from || request.to !== 'peer') return
    // Those that are unsure mostly hold the same earlier version of the tree, and so lack the same files.
    for (const neighbour of this.#peerSet.members) {
      const lacks = neighbour === from || (bytes > 0 && neighbour.emptyReplies !== undefined)
      if (lacks && neighbour.has !== 'all' && neighbour.has.delete(request.index))
        this.#picker.adjustAvailability(request.index, -1)
    }
    if (from.emptyReplies !== undefined) from.emptyReplies = bytes > 0 ? 0 : from.emptyReplies + 1
    if (bytes > 0 && from.emptyReplies === 0) from.delivered++
    if ((from.emptyReplies ?? Infinity) < tuning.maxEmptyReplies) return
    this.#peerSet.ban(from.peer.id, nowMs + tuning.banMs)
    this.#disconnect(from, nowMs)
  }

  /** The tracker has blocks to seed, but our turn has not come. It is asked again. */
  deferred(request: BlockRequest, nowMs: number): void {
    this.#removePending(request, 0, nowMs)
    Object.assign(this.#tracker, { exhausted: false, delivered: 0 })
  }

  failed(peerId: string, fault: Fault, index: number, nowMs: number): void {
    const neighbour = this.#peerSet.get(peerId)
    if (!neighbour) return
    this.#peerSet.ban(peerId, fault === 'wrong-bytes' ? Infinity : nowMs + tuning.banMs)
    this.#actions.push({ kind: 'report', peerId, fault, index })
    this.#disconnect(neighbour, nowMs, fault)
  }

  /** Call it after any event, and every `tickMs`. */
  next(nowMs: number): Action[] {
    const stallMs = this.#durationMs(tuning.stall) * this.#stallJitter
    // The cap lets a download that is flowing again soon stop leaning on the tracker.
    this.#idleMs = Math.min(this.#idleMs + nowMs - (this.#idleSinceMs ?? nowMs), stallMs * 1.25)
    this.#handleLateRequests(nowMs)
    if (this.complete) {
      for (const neighbour of this.#peerSet.members)
        if (neighbour.ready && neighbour.requests === 0) this.#disconnect(neighbour, nowMs)
    } else if (this.#picker.hasAllWanted) {
      this.#idleSinceMs = undefined
    } else {
      this.#requestFromPeers(nowMs)
      this.#connectPeers(nowMs)
      this.#pollForHaves(nowMs)
      this.#requestFromTracker(nowMs, this.#idleMs >= stallMs || this.#peerSet.members.length === 0)
      const seeding = this.#inFlight.seed > 0 && !this.#tracker.exhausted
      const expectsBlocks = seeding || this.#peerSet.members.some(({ requests, lagging }) => requests > 0 && !lagging)
      this.#idleSinceMs = expectsBlocks ? undefined : nowMs
    }
    const actions = this.#actions
    this.#actions = []
    return actions
  }

  #durationMs({ blockTimes, minMs, maxMs = Infinity }: ScaledDuration): number {
    return Math.min(maxMs, Math.max(minMs, blockTimes * (this.#meanBlockMs ?? 0)))
  }

  #handleLateRequests(nowMs: number): void {
    const [lateMs, giveUpMs] = [this.#durationMs(tuning.hedge), this.#durationMs(tuning.giveUp)]
    const endgame = this.#meanBlockMs !== undefined && this.#picker.missing <= this.#inFlight.peer
    const hedgeMs = endgame ? this.#durationMs(tuning.endgame) : lateMs
    for (const [request, pending] of this.#pendingRequests) {
      const waitedMs = nowMs - pending.sent.atMs
      // The rest left later still.
      if (waitedMs <= hedgeMs) break
      if (request.to !== 'peer' || !pending.from) continue
      if (!pending.hedged) {
        pending.hedged = true
        pending.from.hedged++
        this.#inFlight.peer--
        this.#picker.adjustRequested(request.index, -1)
      }
      if (waitedMs > lateMs) pending.from.lagging = true
      // Until some block has come, a long wait may be our own link's doing.
      if (waitedMs > giveUpMs && this.#meanBlockMs !== undefined)
        this.failed(request.peerId, 'slow', request.index, nowMs)
    }
    for (const { peer, ready, addedMs } of this.#peerSet.members) {
      if (!ready && nowMs - addedMs > giveUpMs) this.failed(peer.id, 'unreachable', 0, nowMs)
    }
  }

  #connectPeers(nowMs: number): void {
    const hasCapacity = this.#inFlight.peer < this.#window.size
    const useless = hasCapacity && this.#peerSet.findReplaceable(nowMs, this.#durationMs(tuning.trial))
    if (useless) this.#disconnect(useless, nowMs)
    for (const peer of this.#peerSet.addNeighbours(nowMs, hasCapacity))
      this.#actions.push({ kind: 'connect', peer }, { kind: 'watch', peerId: peer.id })
  }

  #requestFromPeers(nowMs: number): void {
    const { size } = this.#window
    if (this.#inFlight.peer >= size) return
    const { members } = this.#peerSet
    const near = members.filter(({ peer, lagging }) => !peer.far && !lagging)
    // The window is shared out, so that nobody is asked for several blocks while others could send them.
    const activeCount = members.filter(
      (neighbour) => !neighbour.lagging && (neighbour.delivered > 0 || offersAny(neighbour)),
    ).length
    const share = Math.min(limits.requestsEach, Math.ceil(size / Math.max(1, activeCount)))
    const hasRoom = (neighbour: Neighbour): boolean =>
      neighbour.requests < (neighbour.lagging ? 1 : Math.min(share, neighbour.delivered + 1))
    // Those with the least on their way go first. A faster peer comes round again sooner, and so gives more.
    let eligible = members.filter(
      (neighbour) =>
        hasRoom(neighbour) && neighbour.hedged === 0 && nowMs >= neighbour.backoffUntilMs && offersAny(neighbour),
    )
    eligible.sort(
      (neighbour, other) => Number(neighbour.lagging) - Number(other.lagging) || neighbour.requests - other.requests,
    )
    while (eligible.length > 0) {
      eligible = eligible.filter((from) => {
        if (this.#inFlight.peer >= size) return false
        // Another zone gives only what our own lacks.
        const index = this.#picker.pick(
          from.has,
          from.peer.far ? (index) => !near.some((neighbour) => offers(neighbour, index)) : undefined,
        )
        if (index !== undefined) this.#send({ to: 'peer', peerId: from.peer.id, index }, nowMs, { from })
        return index !== undefined && hasRoom(from)
      })
    }
  }

  /** News comes free with each block, so only a neighbour that is sending none is asked for it, and only if we have room. */
  #pollForHaves(nowMs: number): void {
    if (this.#inFlight.peer >= this.#window.size) return
    const intervalMs = Math.min(
      this.#durationMs(this.#tracker.exhausted ? tuning.finalHavePoll : tuning.havePoll),
      tuning.hedge.minMs / 2,
    )
    for (const neighbour of this.#peerSet.members) {
      if (neighbour.has === 'all' || neighbour.requests > 0 || nowMs - neighbour.lastHaveMs < intervalMs) continue
      neighbour.lastHaveMs = Infinity
      this.#actions.push({ kind: 'watch', peerId: neighbour.peer.id })
    }
  }

  #requestFromTracker(nowMs: number, isStalled: boolean): void {
    const tracker = this.#tracker
    if (nowMs < tracker.backoffUntilMs) return
    const { members } = this.#peerSet
    const reliable = members.filter(({ lagging }) => !lagging)
    // With slow blocks there is no telling whose link is to blame, short of trying the tracker. Many neighbours are
    // less likely all to be slow, so they get longer.
    if (
      (this.#meanBlockMs ?? 0) > tuning.hedge.minMs * (reliable.length <= 2 ? 1 : tuning.hedge.blockTimes) &&
      nowMs >= tracker.probeAtMs
    ) {
      tracker.probeAtMs = nowMs + (tracker.probeEveryMs *= 2)
      const index = reliable.some(({ requests }) => requests > 0) ? this.#picker.pick('all') : undefined
      if (index !== undefined) this.#send({ to: 'tracker', index }, nowMs, { isProbe: true })
    }
    const dialling = ({ peer, ready, addedMs }: Neighbour): boolean =>
      peer.complete && !ready && nowMs - addedMs < tuning.dialGraceMs
    if (reliable.some((neighbour) => neighbour.has === 'all' || dialling(neighbour))) return

    const noPeerHas = (index: number): boolean => !reliable.some((neighbour) => offers(neighbour, index))
    const share = Math.ceil(this.#window.size / (1 + reliable.filter(({ delivered }) => delivered > 0).length))
    const maxRequests = Math.min(limits.requestsEach, share, tracker.delivered + 1)
    if (isStalled && (tracker.exhausted || this.isReadThrough)) {
      while (this.#inFlight.seed === 0 && this.#inFlight.tracker < maxRequests) {
        // Chance keeps neighbours from all asking for the same. With none, it would only hold a reader up.
        const index = this.#picker.pick('all', noPeerHas, members.length === 0)
        if (index === undefined) return
        this.#send({ to: 'tracker', index }, nowMs)
      }
      return
    }
    while (!this.isReadThrough && this.#inFlight.seed < (tracker.exhausted ? 1 : maxRequests)) {
      // With no neighbours, only its own earlier requests can have taken the first runs.
      const maxRanges = members.length === 0 ? 2 * maxRequests : limits.maxWantedRanges
      const { ranges, end } = this.#picker.ranges(tracker.cursor, noPeerHas, maxRanges)
      if (ranges.length > 0) this.#send({ to: 'seed', wanted: ranges }, nowMs, { searchedTo: end })
      else if (end < this.#picker.count) tracker.cursor = end
      else if (tracker.cursor > 0 && this.#inFlight.seed === 0) tracker.cursor = 0
      else return
    }
  }

  /** The tracker has shown that it is they who are slow, and not our own link. That is no fault to report. */
  #dropSlowNeighbours(trackerMs: number, nowMs: number): void {
    this.#meanBlockMs = trackerMs
    this.#tracker.probeAtMs = nowMs
    for (const neighbour of this.#peerSet.members) {
      if (neighbour.lagging || neighbour.requests === 0) continue
      this.#peerSet.ban(neighbour.peer.id, nowMs + tuning.banMs)
      this.#disconnect(neighbour, nowMs)
    }
  }

  #send(request: BlockRequest, nowMs: number, details: Partial<PendingRequest> = {}): void {
    this.#pendingRequests.set(request, { sent: this.#window.onSend(nowMs), hedged: false, ...details })
    this.#inFlight[request.to]++
    if (details.from) details.from.requests++
    if (request.to !== 'seed') this.#picker.adjustRequested(request.index, 1)
    this.#actions.push({ kind: 'request', request })
  }

  #removePending(request: BlockRequest, bytes: number, nowMs: number): PendingRequest | undefined {
    const pending = this.#pendingRequests.get(request)
    if (!pending) return undefined
    this.#pendingRequests.delete(request)
    this.#window.onDelivered(pending.sent, bytes, nowMs)
    if (pending.from) pending.from.requests--
    if (pending.from && pending.hedged) pending.from.hedged--
    if (pending.hedged) return pending
    this.#inFlight[request.to]--
    if (request.to !== 'seed') this.#picker.adjustRequested(request.index, -1)
    return pending
  }

  #disconnect(neighbour: Neighbour, nowMs: number, fault?: Fault): void {
    for (const [request, { from }] of this.#pendingRequests)
      if (from === neighbour) this.#removePending(request, 0, nowMs)
    this.#subtractAvailability(neighbour)
    this.#peerSet.remove(neighbour)
    this.#actions.push({ kind: 'disconnect', peerId: neighbour.peer.id, fault })
  }

  #subtractAvailability({ has }: Neighbour): void {
    if (has !== 'all') for (const index of has) this.#picker.adjustAvailability(index, -1)
  }
}
