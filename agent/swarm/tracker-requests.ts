import { limits } from '../../shared/base/limits.ts'
import { type Backoff, backOff } from './backoff.ts'
import type { RequestDeps } from './peer-requests.ts'
import { type Neighbour, offers } from './peer-set.ts'
import { type BlockRequest, type PendingRequest, runOf } from './pending-requests.ts'
import { tuning } from './tuning.ts'

type BlockFilter = (index: number) => boolean

/** Decides what one download requests from the tracker, and learns from the answers. It does no I/O. */
export class TrackerRequests {
  #isExhausted = false
  /** The index at which seed requests start. The tracker has already sent the wanted blocks before it. */
  #cursor = 0
  /** The blocks delivered since the tracker last declined. It may have one more request than this in flight. */
  #delivered: number
  readonly #backoff: Backoff = { backoffMs: 0, backoffUntilMs: 0 }
  /** When to test next whether the tracker is faster than the neighbours. The interval doubles before each use. */
  readonly #probe = { atMs: 0, everyMs: 10_000 }

  /** `firstRequests` is how many requests may be in flight before any has been answered. */
  constructor(
    private readonly deps: RequestDeps,
    private readonly isReadThrough: boolean,
    firstRequests: number,
  ) {
    this.#delivered = firstRequests - 1
  }

  /** Whether the tracker has already sent every block that this download wants to some agent. */
  get isExhausted(): boolean {
    return this.#isExhausted
  }

  /** Whether a seed request is in flight that is likely to bring a block. */
  get isSeeding(): boolean {
    return this.deps.pending.inFlight.seed > 0 && !this.#isExhausted
  }

  /** `end` is the end of the run that the request has brought. */
  delivered({ to }: BlockRequest, end: number): void {
    this.#delivered++
    this.#backoff.backoffMs = this.#backoff.backoffUntilMs = 0
    if (to !== 'seed') return
    this.#isExhausted = false
    this.#cursor = Math.max(this.#cursor, end)
  }

  declined({ searchedTo }: PendingRequest, nowMs: number): void {
    if (searchedTo !== undefined && searchedTo < this.deps.picker.count) {
      this.#cursor = Math.max(this.#cursor, searchedTo)
      return
    }
    this.#isExhausted = true
    this.#cursor = this.#delivered = 0
    if (nowMs >= this.#backoff.backoffUntilMs) backOff(this.#backoff, nowMs)
  }

  deferred(): void {
    this.#isExhausted = false
    this.#delivered = 0
  }

  /** Allows the next probe at once. Call it when a probe has shown that the tracker is faster. */
  allowProbe(nowMs: number): void {
    this.#probe.atMs = nowMs
  }

  /**
   * Requests the blocks that no reliable neighbour has. It normally sends seed requests. If the download has stalled
   * and seed requests cannot help, it requests specific blocks.
   */
  request(nowMs: number, meanBlockMs: number, isStalled: boolean): void {
    if (nowMs < this.#backoff.backoffUntilMs) return
    const { peerSet, pending, picker } = this.deps
    const reliable = peerSet.members.filter(({ lagging }) => !lagging)
    this.#probeIfDue(reliable, meanBlockMs, nowMs)
    const dialling = ({ peer, ready, addedMs }: Neighbour): boolean =>
      peer.complete && !ready && nowMs - addedMs < tuning.dialGraceMs
    const hasTheRest = ({ has }: Neighbour): boolean => has === 'all' || has.size >= picker.missing
    if (reliable.some((neighbour) => hasTheRest(neighbour) || dialling(neighbour))) return

    const noPeerHas: BlockFilter = (index) => !reliable.some((neighbour) => offers(neighbour, index))
    const share = Math.ceil(pending.window.size / (1 + reliable.filter(({ delivered }) => delivered > 0).length))
    const maxRequests = Math.min(limits.requestsEach, share, this.#delivered + 1)
    if (isStalled && (this.#isExhausted || this.isReadThrough)) this.#requestSpecific(noPeerHas, maxRequests, nowMs)
    else if (!this.isReadThrough) this.#requestSeeds(noPeerHas, maxRequests, nowMs)
  }

  /**
   * When blocks are slow, only a request to the tracker can show whether the neighbours or this host's link is the
   * cause. Many neighbours are unlikely all to be slow, so the threshold is higher when there are more than two.
   */
  #probeIfDue(reliable: readonly Neighbour[], meanBlockMs: number, nowMs: number): void {
    const slowMs = tuning.hedge.minMs * (reliable.length <= 2 ? 1 : tuning.hedge.blockTimes)
    if (meanBlockMs <= slowMs || nowMs < this.#probe.atMs) return
    this.#probe.atMs = nowMs + (this.#probe.everyMs *= 2)
    const range = reliable.some(({ requests }) => requests > 0) ? this.deps.picker.pick('all') : undefined
    if (range) this.deps.pending.send({ to: 'tracker', ...runOf(range) }, nowMs, { isProbe: true })
  }

  #requestSpecific(accept: BlockFilter, maxRequests: number, nowMs: number): void {
    const { peerSet, pending, picker, runBlocks } = this.deps
    while (pending.inFlight.seed === 0 && pending.inFlight.tracker < maxRequests) {
      // A random pick keeps neighbours from all requesting the same block. With no neighbours it would only delay the
      // reader, so the blocks are requested in order.
      const range = picker.pick('all', { accept, inOrder: peerSet.members.length === 0, runBlocks: runBlocks() })
      if (!range) return
      pending.send({ to: 'tracker', ...runOf(range) }, nowMs)
    }
  }

  #requestSeeds(accept: BlockFilter, maxRequests: number, nowMs: number): void {
    const { peerSet, pending, picker, runBlocks } = this.deps
    const maxSeeds = this.#isExhausted ? 1 : Math.min(maxRequests, picker.wantedCount)
    // With no neighbours, only this download's own requests can have taken the first ranges, so a few are enough.
    const maxRanges = peerSet.members.length === 0 ? 2 * maxRequests : limits.maxWantedRanges
    while (pending.inFlight.seed < maxSeeds) {
      const { ranges, end } = picker.ranges(this.#cursor, accept, maxRanges)
      if (ranges.length > 0)
        pending.send({ to: 'seed', wanted: ranges, count: runBlocks() }, nowMs, { searchedTo: end })
      else if (end < picker.count) this.#cursor = end
      else if (this.#cursor > 0 && pending.inFlight.seed === 0) this.#cursor = 0
      else return
    }
  }
}
