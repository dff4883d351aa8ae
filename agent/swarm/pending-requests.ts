import { limits } from '../../shared/base/limits.ts'
import type { BlockRange } from '../../shared/model/block-list.ts'
import { type SentBlock, Window } from '../../shared/rpc/window.ts'
import type { BlockPicker } from './block-picker.ts'
import type { Neighbour } from './peer-set.ts'

/** Each asks for a run of up to `count` blocks. The source may send only the start of it. */
export type BlockRequest = { count: number } & (
  | { to: 'peer'; peerId: string; index: number }
  /** Asks the tracker for specific blocks, even if it has already sent them to another agent. */
  | { to: 'tracker'; index: number }
  /** Asks the tracker for any of these blocks that it has not yet sent to the swarm, as in super-seeding. */
  | { to: 'seed'; wanted: BlockRange[] }
)

export type PeerRequest = Extract<BlockRequest, { to: 'peer' }>
export type TrackerRequest = Exclude<BlockRequest, { to: 'peer' }>

interface Run {
  index: number
  count: number
}

const rangeOf = ({ index, count }: Run): BlockRange => ({ first: index, end: index + count })

/** Returns a range of blocks in the form that a request has it. */
export const runOf = ({ first, end }: BlockRange): Run => ({ index: first, count: end - first })

/** A request that has been sent and not yet answered. */
export interface PendingRequest {
  sent: SentBlock
  /** The neighbour that was asked. It is undefined for a request to the tracker. */
  from?: Neighbour
  /** The request is late, so its block may also be requested from another source. */
  hedged: boolean
  /** For a seed request, the index at which the search for wanted blocks stopped. */
  searchedTo?: number
  /** The request tests whether the tracker is faster than the neighbours. */
  isProbe?: boolean
}

/** The unanswered requests of one download. It keeps the counts of the window, picker and neighbours up to date. */
export class PendingRequests {
  readonly window = new Window(limits.downloadWindow)
  /** The number of pending requests of each kind. Hedged requests are not counted. */
  readonly inFlight = { peer: 0, tracker: 0, seed: 0 }
  readonly #pending = new Map<BlockRequest, PendingRequest>()

  constructor(
    private readonly picker: Pick<BlockPicker, 'adjustRequested'>,
    private readonly onSend: (request: BlockRequest) => void,
  ) {}

  /** In the order in which they were sent. */
  get all(): ReadonlyMap<BlockRequest, PendingRequest> {
    return this.#pending
  }

  /** Whether the window allows another request to a peer. */
  get hasRoomForPeers(): boolean {
    return this.inFlight.peer < this.window.size
  }

  send(request: BlockRequest, nowMs: number, details: Partial<PendingRequest> = {}): void {
    this.#pending.set(request, { sent: this.window.onSend(nowMs), hedged: false, ...details })
    this.inFlight[request.to]++
    if (details.from) details.from.requests++
    if (request.to !== 'seed') this.picker.adjustRequested(rangeOf(request), 1)
    this.onSend(request)
  }

  /** Lets the blocks of a late request be requested from another source too. */
  hedge(request: PeerRequest): void {
    const pending = this.#pending.get(request)
    if (!pending?.from || pending.hedged) return
    pending.hedged = true
    pending.from.hedged++
    this.#uncount(request)
  }

  /** Removes a request whose answer had `bytes`. Returns `undefined` if it was no longer pending. */
  remove(request: BlockRequest, bytes: number, nowMs: number): PendingRequest | undefined {
    const pending = this.#pending.get(request)
    if (!pending) return undefined
    this.#pending.delete(request)
    this.window.onDelivered(pending.sent, bytes, nowMs)
    if (pending.from) pending.from.requests--
    if (pending.from && pending.hedged) pending.from.hedged--
    if (!pending.hedged) this.#uncount(request)
    return pending
  }

  removeAllTo(neighbour: Neighbour, nowMs: number): void {
    for (const [request, { from }] of this.#pending) if (from === neighbour) this.remove(request, 0, nowMs)
  }

  #uncount(request: BlockRequest): void {
    this.inFlight[request.to]--
    if (request.to !== 'seed') this.picker.adjustRequested(rangeOf(request), -1)
  }
}
