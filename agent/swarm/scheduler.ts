import { limits } from '../../shared/base/limits.ts'
import type { Random } from '../../shared/base/random.ts'
import type { BlockRange } from '../../shared/model/block-list.ts'
import type { Peer } from '../../shared/wire/codec.ts'
import type { Fault } from '../base/counters.ts'
import { backOff } from './backoff.ts'
import { BlockPicker } from './block-picker.ts'
import { type RequestDeps, requestFromPeers } from './peer-requests.ts'
import { type Neighbour, PeerSet } from './peer-set.ts'
import { type BlockRequest, PendingRequests } from './pending-requests.ts'
import { TrackerRequests } from './tracker-requests.ts'
import { type ScaledDuration, tuning } from './tuning.ts'

export type Action =
  | { kind: 'connect'; peer: Peer }
  /** Ask the peer for a have message. The caller answers with `onHave` or `failed`. */
  | { kind: 'watch'; peerId: string }
  /** Drop the peer. Its requests are cancelled, and the caller must pass on no more events about it. */
  | { kind: 'disconnect'; peerId: string; fault?: Fault }
  /** Send the request. The caller answers with `delivered`, `deliveredPartly`, `declined`, `deferred` or `failed`. */
  | { kind: 'request'; request: BlockRequest }
  | { kind: 'report'; peerId: string; fault: Fault; index: number }

/**
 * Decides which block to request from which source, for one download. It does no I/O and reads no clock: the caller
 * passes in events and the time, and `next` returns the actions to perform.
 *
 * Blocks come from neighbours where possible, rarest first. The tracker is asked for blocks that it has not yet sent to
 * the swarm. It is asked for other blocks when the download has stalled or has no neighbours, which guarantees
 * progress, and now and then to compare its speed with that of slow neighbours. `requestFromPeers` and
 * `TrackerRequests` choose the requests, and this class passes events to them and manages the neighbours.
 */
export class Scheduler {
  /** A read-through caches nothing, so it does not join the swarm, and is never sent the only copy of a block. */
  readonly isReadThrough: boolean
  readonly #picker: BlockPicker
  readonly #maxRunBlocks: number
  readonly #linkRate: { readonly bytesPerMs: number }
  readonly #isShort: boolean
  readonly #peerSet = new PeerSet()
  readonly #pending: PendingRequests
  readonly #requestDeps: RequestDeps
  readonly #tracker: TrackerRequests
  /** A random factor on the stall timeout, so that the agents of a herd do not all turn to the tracker at once. */
  readonly #stallJitter: number
  #actions: Action[] = []
  /** A moving average of the time that a block request takes. It is undefined until the first block arrives. */
  #meanBlockMs: number | undefined
  /** Time spent with no block expected from any source. It shrinks as neighbours deliver blocks on time. */
  #idleMs = 0
  #idleSinceMs: number | undefined

  /**
   * With `onDemand`, a block is fetched only after it has been passed to `want`. `runBlocks` is the longest run.
   * `linkRate` is the link's own rate, which is above the download's if the CPU limits that. It sizes the runs too, unless
   * the download is a long one in a herd.
   */
  constructor(
    blockCount: number,
    random: Random,
    { isReadThrough = false, onDemand = false, runBlocks = 1, linkRate = { bytesPerMs: 0 } } = {},
  ) {
    this.#isShort = blockCount <= tuning.quickStart.blocks
    this.#linkRate = linkRate
    this.#maxRunBlocks = runBlocks
    this.isReadThrough = isReadThrough
    this.#picker = new BlockPicker(blockCount, random, onDemand)
    this.#stallJitter = 1 + random() / 2
    this.#pending = new PendingRequests(this.#picker, (request) => this.#actions.push({ kind: 'request', request }))
    this.#requestDeps = {
      peerSet: this.#peerSet,
      pending: this.#pending,
      picker: this.#picker,
      runBlocks: () => this.#runBlocks,
    }
    const runs = Math.max(1, Math.ceil(blockCount / this.#runBlocks))
    const firstRequests = this.#isShort ? Math.min(tuning.quickStart.requests, runs) : 1
    this.#tracker = new TrackerRequests(this.#requestDeps, isReadThrough, firstRequests)
  }

  /** Whether every block is present. A read-through is never complete, because its reader may need any block again. */
  get complete(): boolean {
    return this.#picker.complete && !this.isReadThrough
  }

  /** Whether the download is complete, and every peer with a pending request has answered or been reported. */
  get settled(): boolean {
    return this.complete && this.#peerSet.members.length === 0
  }

  /** Whether nothing can happen until more blocks are wanted, so that `next` need not be called until then. */
  get isIdle(): boolean {
    return this.#picker.hasAllWanted && this.#pending.all.size === 0 && this.#peerSet.members.length === 0
  }

  /** The highest rate at which blocks have arrived, or 0 before the first block. */
  get linkBytesPerMs(): number {
    return this.#pending.window.peakBytesPerMs
  }

  /** The longest time that may pass between calls of `next`. */
  get tickMs(): number {
    return Math.min(Math.max((this.#meanBlockMs ?? Infinity) / 2, tuning.tickMs.min), tuning.tickMs.max)
  }

  has(index: number): boolean {
    return this.#picker.has(index)
  }

  /** Records a block that was obtained without a request, for example from another cached file. */
  markPresent(index: number): void {
    this.#picker.add(index)
    for (const { has } of this.#peerSet.members) if (has !== 'all') has.delete(index)
  }

  /** Records that a block is no longer held. It is fetched again if it is wanted again. */
  lost(index: number): void {
    this.#picker.remove(index)
  }

  want(indexes: readonly number[] | 'all'): void {
    this.#picker.want(indexes)
  }

  /** Moves a block that a reader is waiting for to the front of the queue. */
  prioritise(index: number): void {
    this.#picker.prioritise(index)
  }

  /** Adds candidate peers from the tracker, the most promising first. */
  addCandidates(peers: readonly Peer[]): void {
    this.#peerSet.addCandidates(peers)
  }

  /**
   * Applies a neighbour's have message, which answers a Watch call or comes with a block. `unsure` means that the peer
   * does not know this bundle but may have some of its files, so it is treated as having every piece.
   */
  onHave(peerId: string, indexes: readonly number[] | 'all' | 'unsure', nowMs: number): void {
    const neighbour = this.#peerSet.get(peerId)
    if (!neighbour || neighbour.has === 'all') return
    if (!neighbour.ready) this.#peerSet.markReady(neighbour, nowMs)
    neighbour.lastHaveMs = nowMs
    if (indexes === 'all') {
      // A peer with every block does not change which block is rarest, so it is left out of the availability counts.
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

  /** Records that a request returned a run, which is verified and stored. `bytes` is its size on the wire. */
  delivered(request: BlockRequest, { first, end }: BlockRange, bytes: number, nowMs: number): void {
    const pending = this.#pending.remove(request, bytes, nowMs)
    const isNew = !this.#picker.has(first)
    for (let index = first; index < end; index++) this.markPresent(index)
    if (!pending) return
    const tookMs = nowMs - pending.sent.atMs
    const meanBlockMs = this.#meanBlockMs ?? tookMs
    const inTime = tookMs <= this.#durationMs(tuning.hedge)
    // A seed request spends most of its time queued behind the rest of the herd, so it does not move the average.
    if (isNew) this.#meanBlockMs = request.to === 'seed' ? meanBlockMs : meanBlockMs + (tookMs - meanBlockMs) / 8
    if (pending.from) {
      if (pending.from.emptyReplies) pending.from.emptyReplies = 0
      const { runBlocks } = pending.from
      pending.from.runBlocks =
        inTime && tookMs <= 2 * meanBlockMs ? Math.min(2 * runBlocks, this.#maxRunBlocks) : Math.ceil(runBlocks / 2)
      if (!inTime) return
      Object.assign(pending.from, { lagging: false, backoffMs: 0, delivered: pending.from.delivered + 1 })
      this.#idleMs = Math.max(0, this.#idleMs - tookMs)
      return
    }
    this.#tracker.delivered(request, end)
    if (pending.isProbe && tookMs * tuning.hedge.blockTimes < meanBlockMs) this.#dropSlowNeighbours(tookMs, nowMs)
  }

  /**
   * Records a request that returned no block, which is not a fault. A peer declines with Busy or Not Yet. The tracker
   * declines if it has already sent all the requested blocks, or if it is unreachable.
   */
  declined(request: BlockRequest, nowMs: number): void {
    const pending = this.#pending.remove(request, 0, nowMs)
    if (pending?.from) {
      pending.from.lagging = true
      backOff(pending.from, nowMs)
    } else if (pending) {
      this.#tracker.declined(pending, nowMs)
    }
  }

  /**
   * Records that a peer had only part of a bundle's piece, or none of it. That is not a fault, because no peer promises
   * to hold a whole bundle.
   */
  deliveredPartly(request: BlockRequest, bytes: number, nowMs: number): void {
    const from = this.#pending.remove(request, bytes, nowMs)?.from
    if (!from || request.to !== 'peer') return
    // Unsure peers mostly hold the same earlier version of the tree, so they probably all lack the same files.
    for (const neighbour of this.#peerSet.members) {
      const lacks = neighbour === from || (bytes > 0 && neighbour.emptyReplies !== undefined)
      if (lacks && neighbour.has !== 'all' && neighbour.has.delete(request.index))
        this.#picker.adjustAvailability(request.index, -1)
    }
    if (from.emptyReplies !== undefined) from.emptyReplies = bytes > 0 ? 0 : from.emptyReplies + 1
    if (bytes > 0 && from.emptyReplies === 0) from.delivered++
    // A peer that advertised the piece is dropped at once. An unsure peer is dropped after several empty replies.
    if ((from.emptyReplies ?? Infinity) < tuning.maxEmptyReplies) return
    this.#peerSet.ban(from.peer.id, nowMs + tuning.banMs)
    this.#disconnect(from, nowMs)
  }

  /** Records that the tracker has blocks to seed, but is serving other agents first. It is asked again. */
  deferred(request: BlockRequest, nowMs: number): void {
    this.#pending.remove(request, 0, nowMs)
    this.#tracker.deferred()
  }

  /** Bans a peer that has sent wrong bytes outside the scheduler's requests, for the whole download. */
  ban(peerId: string): void {
    this.#peerSet.ban(peerId, Infinity)
  }

  /** Reports, bans and disconnects a faulty peer. A peer that sent wrong bytes is banned for the whole download. */
  failed(peerId: string, fault: Fault, index: number, nowMs: number): void {
    const neighbour = this.#peerSet.get(peerId)
    if (!neighbour) return
    this.#peerSet.ban(peerId, fault === 'wrong-bytes' ? Infinity : nowMs + tuning.banMs)
    this.#actions.push({ kind: 'report', peerId, fault, index })
    this.#disconnect(neighbour, nowMs, fault)
  }

  /** Returns the actions to perform now. Call it after every event, and at least every `tickMs`. */
  next(nowMs: number): Action[] {
    const stallMs = this.#durationMs(tuning.stall) * this.#stallJitter
    // The idle time is capped, so that a download soon stops relying on the tracker once blocks flow again.
    this.#idleMs = Math.min(this.#idleMs + nowMs - (this.#idleSinceMs ?? nowMs), stallMs * 1.25)
    this.#handleLateRequests(nowMs)
    if (this.complete) {
      for (const neighbour of this.#peerSet.members)
        if (neighbour.ready && neighbour.requests === 0) this.#disconnect(neighbour, nowMs)
    } else if (this.#picker.hasAllWanted) {
      this.#idleSinceMs = undefined
    } else {
      requestFromPeers(this.#requestDeps, nowMs)
      this.#connectPeers(nowMs)
      this.#pollForHaves(nowMs)
      const { members } = this.#peerSet
      this.#tracker.request(nowMs, this.#meanBlockMs ?? 0, this.#idleMs >= stallMs || members.length === 0)
      const expectsBlocks = this.#tracker.isSeeding || members.some(({ requests, lagging }) => requests > 0 && !lagging)
      this.#idleSinceMs = expectsBlocks ? undefined : nowMs
    }
    const actions = this.#actions
    this.#actions = []
    return actions
  }

  #durationMs({ blockTimes, minMs, maxMs = Infinity }: ScaledDuration): number {
    return Math.min(maxMs, Math.max(minMs, blockTimes * (this.#meanBlockMs ?? 0)))
  }

  /** The length of run that suits the link and the swarm. In a herd it is a power of two, so that runs line up. */
  get #runBlocks(): number {
    // An unsure peer, such as a tree's publisher, is not fetching, so it waits for none of this download's runs.
    const isHerd = this.#peerSet.members.some(({ has, emptyReplies }) => has !== 'all' && emptyReplies === undefined)
    const { bytesPerMs } = this.#pending.window
    const mostBytesPerMs = this.#isShort ? Infinity : isHerd ? 0 : bytesPerMs * tuning.runStretch
    const linkBytesPerMs = Math.min(this.#linkRate.bytesPerMs, mostBytesPerMs)
    const blocks = Math.min(
      this.#maxRunBlocks,
      (Math.max(bytesPerMs, linkBytesPerMs) * tuning.runMs) / limits.averageBlockBytes,
      isHerd ? this.#picker.count / tuning.leastRunsInHerd : Infinity,
    )
    return blocks === this.#maxRunBlocks && !isHerd ? blocks : 2 ** Math.floor(Math.log2(Math.max(1, blocks)))
  }

  /** Hedges late requests, and gives up on peers that take too long to send a block or a first answer. */
  #handleLateRequests(nowMs: number): void {
    const [lateMs, giveUpMs] = [this.#durationMs(tuning.hedge), this.#durationMs(tuning.giveUp)]
    const { inFlight } = this.#pending
    const endgame = this.#meanBlockMs !== undefined && this.#picker.missing <= inFlight.peer * this.#runBlocks
    const hedgeMs = endgame ? this.#durationMs(tuning.endgame) : lateMs
    for (const [request, pending] of this.#pending.all) {
      const waitedMs = nowMs - pending.sent.atMs
      // The remaining requests were sent later, so none of them is late.
      if (waitedMs <= hedgeMs) break
      if (request.to !== 'peer' || !pending.from) continue
      this.#pending.hedge(request)
      if (waitedMs > lateMs) Object.assign(pending.from, { lagging: true, backoffMs: 0 })
      // Until a first block has arrived, a long wait may be caused by this host's own link.
      if (waitedMs > giveUpMs && this.#meanBlockMs !== undefined)
        this.failed(request.peerId, 'slow', request.index, nowMs)
    }
    for (const { peer, ready, addedMs } of this.#peerSet.members) {
      if (!ready && nowMs - addedMs > giveUpMs) this.failed(peer.id, 'unreachable', 0, nowMs)
    }
  }

  #connectPeers(nowMs: number): void {
    const hasCapacity = this.#pending.hasRoomForPeers
    const useless = hasCapacity && this.#peerSet.findReplaceable(nowMs, this.#durationMs(tuning.trial))
    if (useless) this.#disconnect(useless, nowMs)
    for (const peer of this.#peerSet.addNeighbours(nowMs, hasCapacity))
      this.#actions.push({ kind: 'connect', peer }, { kind: 'watch', peerId: peer.id })
  }

  /**
   * Asks idle neighbours for have messages. Other neighbours need no polling, because a have message comes with each
   * block. A full window makes polls rare but does not stop them, because its requests may be queued at slow neighbours.
   */
  #pollForHaves(nowMs: number): void {
    const poll = this.#tracker.isExhausted ? tuning.finalHavePoll : tuning.havePoll
    const intervalMs = this.#pending.hasRoomForPeers ? this.#durationMs(poll) : tuning.havePoll.maxMs
    for (const neighbour of this.#peerSet.members) {
      if (neighbour.has === 'all' || neighbour.requests > 0 || nowMs - neighbour.lastHaveMs < intervalMs) continue
      neighbour.lastHaveMs = Infinity
      this.#actions.push({ kind: 'watch', peerId: neighbour.peer.id })
    }
  }

  /**
   * Drops the active neighbours after a probe has shown that they are slow, and that this host's link is not. They are
   * banned for a while, but not reported.
   */
  #dropSlowNeighbours(trackerMs: number, nowMs: number): void {
    this.#meanBlockMs = trackerMs
    this.#tracker.allowProbe(nowMs)
    for (const neighbour of this.#peerSet.members) {
      if (neighbour.lagging || neighbour.requests === 0) continue
      this.#peerSet.ban(neighbour.peer.id, nowMs + tuning.banMs)
      this.#disconnect(neighbour, nowMs)
    }
  }

  #disconnect(neighbour: Neighbour, nowMs: number, fault?: Fault): void {
    this.#pending.removeAllTo(neighbour, nowMs)
    this.#subtractAvailability(neighbour)
    this.#peerSet.remove(neighbour)
    this.#actions.push({ kind: 'disconnect', peerId: neighbour.peer.id, fault })
  }

  #subtractAvailability({ has }: Neighbour): void {
    if (has !== 'all') for (const index of has) this.#picker.adjustAvailability(index, -1)
  }
}
