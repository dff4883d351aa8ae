import { limits } from '../../shared/base/limits.ts'
import type { Random } from '../../shared/base/random.ts'
import type { BlockRange } from '../../shared/model/block-list.ts'
import { type SentBlock, Window } from '../../shared/rpc/window.ts'
import type { Peer } from '../../shared/wire/codec.ts'
import type { Fault } from '../base/counters.ts'
import { BlockPicker } from './block-picker.ts'
import { type Neighbour, offers, offersAny, PeerSet } from './peer-set.ts'
import { type Allowance, tuning } from './tuning.ts'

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

interface Flight {
  departure: SentBlock
  from?: Neighbour
  /** Its block is free to be asked of another. */
  hedged: boolean
  /** Of a seed request: where the search for wanted blocks stopped. */
  searchedTo?: number
  /** It measures the tracker against slow neighbours. */
  isProbe?: boolean
}

function rest(source: { restMs: number; restUntilMs: number }, nowMs: number): void {
  source.restMs = Math.min(Math.max(source.restMs * 2, tuning.restMs.least), tuning.restMs.most)
  source.restUntilMs = nowMs + source.restMs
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
  readonly #blocks: BlockPicker
  readonly #neighbours = new PeerSet()
  readonly #window = new Window(limits.downloadWindow)
  readonly #flights = new Map<BlockRequest, Flight>()
  readonly #flying = { peer: 0, tracker: 0, seed: 0 }
  /** Spreads the moments at which a herd's members lose patience. */
  readonly #temper: number
  #actions: Action[] = []
  /** A running mean of how long a block takes. */
  #usualMs: number | undefined
  #idleMs = 0
  #idleSinceMs: number | undefined
  readonly #tracker = {
    /** It has nothing unsent among the blocks that we want. */
    dry: false,
    /** Seed requests start here; it has sent what we want before. */
    cursor: 0,
    /** Blocks since it last declined. It is given one request more than that, at most. */
    delivered: 0,
    restMs: 0,
    restUntilMs: 0,
    /** When to measure it against slow neighbours next. */
    probeAtMs: 0,
    probeEveryMs: 10_000,
  }

  /** With `onDemand`, nothing is fetched until it is wanted. */
  constructor(blockCount: number, random: Random, { isReadThrough = false, onDemand = false } = {}) {
    this.isReadThrough = isReadThrough
    this.#blocks = new BlockPicker(blockCount, random, onDemand)
    this.#temper = 1 + random() / 2
  }

  /** One that is passing may be asked for any block again, and so never is. */
  get complete(): boolean {
    return this.#blocks.complete && !this.isReadThrough
  }

  /** Complete, and every peer that still owed an answer has given it or been reported. */
  get settled(): boolean {
    return this.complete && this.#neighbours.members.length === 0
  }

  /** The best rate that blocks have come at; 0 before the first. */
  get linkBytesPerMs(): number {
    return this.#window.peakBytesPerMs
  }

  /** How long may pass without a call of `next`. */
  get tickMs(): number {
    return Math.min(Math.max((this.#usualMs ?? Infinity) / 2, tuning.tickMs.least), tuning.tickMs.most)
  }

  has(index: number): boolean {
    return this.#blocks.has(index)
  }

  /** The block was found on this host. */
  found(index: number): void {
    this.#blocks.add(index)
  }

  /** The block is no longer held, and is fetched again if it is wanted again. */
  lost(index: number): void {
    this.#blocks.remove(index)
  }

  want(indexes: readonly number[] | 'all'): void {
    this.#blocks.want(indexes)
  }

  /** A reader waits for the block. */
  prioritise(index: number): void {
    this.#blocks.prioritise(index)
  }

  /** The tracker has named these peers, the most promising first. */
  offered(peers: readonly Peer[]): void {
    this.#neighbours.offered(peers)
  }

  /** News from a neighbour: asked for, or come with a block. One that is `unsure` is tried for everything. */
  onHave(peerId: string, indexes: readonly number[] | 'all' | 'unsure', nowMs: number): void {
    const neighbour = this.#neighbours.get(peerId)
    if (!neighbour || neighbour.has === 'all') return
    if (!neighbour.ready) this.#neighbours.met(neighbour, nowMs)
    neighbour.heardMs = nowMs
    if (indexes === 'all') {
      // A complete holder makes no block rarer than another.
      this.#uncount(neighbour)
      neighbour.has = 'all'
      return
    }
    if (indexes === 'unsure') Object.assign(neighbour, { blanks: 0, heardMs: Infinity })
    for (const index of indexes === 'unsure' ? Array(this.#blocks.count).keys() : indexes) {
      if (index >= this.#blocks.count || this.#blocks.has(index) || neighbour.has.has(index)) continue
      neighbour.has.add(index)
      this.#blocks.countHolder(index, 1)
    }
  }

  /** The request has brought block `index`, in that many bytes on the wire, and it is verified and stored. */
  delivered(request: BlockRequest, index: number, bytes: number, nowMs: number): void {
    const flight = this.#land(request, bytes, nowMs)
    const useful = !this.#blocks.has(index)
    this.#blocks.add(index)
    for (const { has } of this.#neighbours.members) if (has !== 'all') has.delete(index)
    if (!flight) return
    const tookMs = nowMs - flight.departure.atMs
    const usualMs = this.#usualMs ?? tookMs
    const inTime = tookMs <= this.#allow(tuning.hedge)
    // A seed request's time is mostly its wait among the herd's.
    if (useful) this.#usualMs = request.to === 'seed' ? usualMs : usualMs + (tookMs - usualMs) / 8
    if (flight.from) {
      if (flight.from.blanks) flight.from.blanks = 0
      if (!inTime) return
      Object.assign(flight.from, { lagging: false, restMs: 0, delivered: flight.from.delivered + 1 })
      this.#idleMs = Math.max(0, this.#idleMs - tookMs)
      return
    }
    const tracker = this.#tracker
    Object.assign(tracker, { delivered: tracker.delivered + 1, restMs: 0, restUntilMs: 0 })
    if (request.to === 'seed') Object.assign(tracker, { dry: false, cursor: Math.max(tracker.cursor, index + 1) })
    else if (flight.isProbe && tookMs * tuning.hedge.times < usualMs) this.#leaveSlowNeighbours(tookMs, nowMs)
  }

  /** Busy or Not Yet from a peer; from the tracker, nothing unsent or no answer. None is a fault. */
  declined(request: BlockRequest, nowMs: number): void {
    const flight = this.#land(request, 0, nowMs)
    const tracker = this.#tracker
    if (flight?.from) {
      flight.from.lagging = true
      rest(flight.from, nowMs)
    } else if (flight?.searchedTo !== undefined && flight.searchedTo < this.#blocks.count) {
      tracker.cursor = Math.max(tracker.cursor, flight.searchedTo)
    } else if (flight) {
      Object.assign(tracker, { dry: true, cursor: 0, delivered: 0 })
      if (nowMs >= tracker.restUntilMs) rest(tracker, nowMs)
    }
  }

  /** A peer had only that many bytes of a bundle's piece. That is no fault: nobody promises to hold a whole bundle. */
  deliveredPartly(request: BlockRequest, bytes: number, nowMs: number): void {
    const from = this.#land(request, bytes, nowMs)?.from
    if (!from || request.to !== 'peer') return
    // Those that are unsure mostly hold the same earlier version of the tree, and so lack the same files.
    for (const one of this.#neighbours.members) {
      const lacks = one === from || (bytes > 0 && one.blanks !== undefined)
      if (lacks && one.has !== 'all' && one.has.delete(request.index)) this.#blocks.countHolder(request.index, -1)
    }
    if (from.blanks !== undefined) from.blanks = bytes > 0 ? 0 : from.blanks + 1
    if (bytes > 0 && from.blanks === 0) from.delivered++
    if ((from.blanks ?? Infinity) < tuning.blanks) return
    this.#neighbours.ban(from.peer.id, nowMs + tuning.banMs)
    this.#dismiss(from, nowMs)
  }

  /** The tracker has blocks to seed, but our turn has not come. It is asked again. */
  deferred(request: BlockRequest, nowMs: number): void {
    this.#land(request, 0, nowMs)
    Object.assign(this.#tracker, { dry: false, delivered: 0 })
  }

  failed(peerId: string, fault: Fault, index: number, nowMs: number): void {
    const neighbour = this.#neighbours.get(peerId)
    if (!neighbour) return
    this.#neighbours.ban(peerId, fault === 'wrong-bytes' ? Infinity : nowMs + tuning.banMs)
    this.#actions.push({ kind: 'report', peerId, fault, index })
    this.#dismiss(neighbour, nowMs, fault)
  }

  /** Call it after any event, and every `tickMs`. */
  next(nowMs: number): Action[] {
    const patienceMs = this.#allow(tuning.patience) * this.#temper
    // The cap lets a download that is flowing again soon stop leaning on the tracker.
    this.#idleMs = Math.min(this.#idleMs + nowMs - (this.#idleSinceMs ?? nowMs), patienceMs * 1.25)
    this.#chaseLate(nowMs)
    if (this.complete) {
      for (const one of this.#neighbours.members) if (one.ready && one.requests === 0) this.#dismiss(one, nowMs)
    } else if (this.#blocks.hasAllWanted) {
      this.#idleSinceMs = undefined
    } else {
      this.#askPeers(nowMs)
      this.#meetPeers(nowMs)
      this.#askForNews(nowMs)
      this.#askTracker(nowMs, this.#idleMs >= patienceMs || this.#neighbours.members.length === 0)
      const seeding = this.#flying.seed > 0 && !this.#tracker.dry
      const hopeful = seeding || this.#neighbours.members.some(({ requests, lagging }) => requests > 0 && !lagging)
      this.#idleSinceMs = hopeful ? undefined : nowMs
    }
    const actions = this.#actions
    this.#actions = []
    return actions
  }

  #allow({ times, leastMs, mostMs = Infinity }: Allowance): number {
    return Math.min(mostMs, Math.max(leastMs, times * (this.#usualMs ?? 0)))
  }

  #chaseLate(nowMs: number): void {
    const [lateMs, giveUpMs] = [this.#allow(tuning.hedge), this.#allow(tuning.giveUp)]
    const endgame = this.#usualMs !== undefined && this.#blocks.missing <= this.#flying.peer
    const hedgeMs = endgame ? this.#allow(tuning.endgame) : lateMs
    for (const [request, flight] of this.#flights) {
      const waitedMs = nowMs - flight.departure.atMs
      // The rest left later still.
      if (waitedMs <= hedgeMs) break
      if (request.to !== 'peer' || !flight.from) continue
      if (!flight.hedged) {
        flight.hedged = true
        flight.from.hedged++
        this.#flying.peer--
        this.#blocks.countAsked(request.index, -1)
      }
      if (waitedMs > lateMs) flight.from.lagging = true
      // Until some block has come, a long wait may be our own link's doing.
      if (waitedMs > giveUpMs && this.#usualMs !== undefined) this.failed(request.peerId, 'slow', request.index, nowMs)
    }
    for (const { peer, ready, sinceMs } of this.#neighbours.members) {
      if (!ready && nowMs - sinceMs > giveUpMs) this.failed(peer.id, 'unreachable', 0, nowMs)
    }
  }

  #meetPeers(nowMs: number): void {
    const hungry = this.#flying.peer < this.#window.size
    const useless = hungry && this.#neighbours.replaceable(nowMs, this.#allow(tuning.trial))
    if (useless) this.#dismiss(useless, nowMs)
    for (const peer of this.#neighbours.fill(nowMs, hungry))
      this.#actions.push({ kind: 'connect', peer }, { kind: 'watch', peerId: peer.id })
  }

  #askPeers(nowMs: number): void {
    const { size } = this.#window
    if (this.#flying.peer >= size) return
    const { members } = this.#neighbours
    const near = members.filter(({ peer, lagging }) => !peer.far && !lagging)
    // The window is shared out, so that nobody is asked for several blocks while others could send them.
    const sharers = members.filter((one) => !one.lagging && (one.delivered > 0 || offersAny(one))).length
    const share = Math.min(limits.requestsEach, Math.ceil(size / Math.max(1, sharers)))
    const hasRoom = (one: Neighbour): boolean => one.requests < (one.lagging ? 1 : Math.min(share, one.delivered + 1))
    // Those with the least on their way go first. A faster peer comes round again sooner, and so gives more.
    let askable = members.filter(
      (one) => hasRoom(one) && one.hedged === 0 && nowMs >= one.restUntilMs && offersAny(one),
    )
    askable.sort((one, other) => Number(one.lagging) - Number(other.lagging) || one.requests - other.requests)
    while (askable.length > 0) {
      askable = askable.filter((from) => {
        if (this.#flying.peer >= size) return false
        // Another zone gives only what our own lacks.
        const index = this.#blocks.choose(
          from.has,
          from.peer.far ? (index) => !near.some((one) => offers(one, index)) : undefined,
        )
        if (index !== undefined) this.#send({ to: 'peer', peerId: from.peer.id, index }, nowMs, { from })
        return index !== undefined && hasRoom(from)
      })
    }
  }

  /** News comes free with each block, so only a neighbour that is sending none is asked for it, and only if we have room. */
  #askForNews(nowMs: number): void {
    if (this.#flying.peer >= this.#window.size) return
    const restMs = Math.min(this.#allow(this.#tracker.dry ? tuning.lastNews : tuning.news), tuning.hedge.leastMs / 2)
    for (const neighbour of this.#neighbours.members) {
      if (neighbour.has === 'all' || neighbour.requests > 0 || nowMs - neighbour.heardMs < restMs) continue
      neighbour.heardMs = Infinity
      this.#actions.push({ kind: 'watch', peerId: neighbour.peer.id })
    }
  }

  #askTracker(nowMs: number, starved: boolean): void {
    const tracker = this.#tracker
    if (nowMs < tracker.restUntilMs) return
    const { members } = this.#neighbours
    const reliable = members.filter(({ lagging }) => !lagging)
    // With slow blocks there is no telling whose link is to blame, short of trying the tracker. Many neighbours are
    // less likely all to be slow, so they get longer.
    if (
      (this.#usualMs ?? 0) > tuning.hedge.leastMs * (reliable.length <= 2 ? 1 : tuning.hedge.times) &&
      nowMs >= tracker.probeAtMs
    ) {
      tracker.probeAtMs = nowMs + (tracker.probeEveryMs *= 2)
      const index = reliable.some(({ requests }) => requests > 0) ? this.#blocks.choose('all') : undefined
      if (index !== undefined) this.#send({ to: 'tracker', index }, nowMs, { isProbe: true })
    }
    const dialling = ({ peer, ready, sinceMs }: Neighbour): boolean =>
      peer.complete && !ready && nowMs - sinceMs < tuning.dialGraceMs
    if (reliable.some((one) => one.has === 'all' || dialling(one))) return

    const lacked = (index: number): boolean => !reliable.some((one) => offers(one, index))
    const share = Math.ceil(this.#window.size / (1 + reliable.filter(({ delivered }) => delivered > 0).length))
    const room = Math.min(limits.requestsEach, share, tracker.delivered + 1)
    if (starved && (tracker.dry || this.isReadThrough)) {
      while (this.#flying.seed === 0 && this.#flying.tracker < room) {
        // Chance keeps neighbours from all asking for the same. With none, it would only hold a reader up.
        const index = this.#blocks.choose('all', lacked, members.length === 0)
        if (index === undefined) return
        this.#send({ to: 'tracker', index }, nowMs)
      }
      return
    }
    while (!this.isReadThrough && this.#flying.seed < (tracker.dry ? 1 : room)) {
      // With no neighbours, only its own earlier requests can have taken the first runs.
      const most = members.length === 0 ? 2 * room : limits.maxWantedRanges
      const { ranges, end } = this.#blocks.ranges(tracker.cursor, lacked, most)
      if (ranges.length > 0) this.#send({ to: 'seed', wanted: ranges }, nowMs, { searchedTo: end })
      else if (end < this.#blocks.count) tracker.cursor = end
      else if (tracker.cursor > 0 && this.#flying.seed === 0) tracker.cursor = 0
      else return
    }
  }

  /** The tracker has shown that it is they who are slow, and not our own link. That is no fault to report. */
  #leaveSlowNeighbours(trackerMs: number, nowMs: number): void {
    this.#usualMs = trackerMs
    this.#tracker.probeAtMs = nowMs
    for (const neighbour of this.#neighbours.members) {
      if (neighbour.lagging || neighbour.requests === 0) continue
      this.#neighbours.ban(neighbour.peer.id, nowMs + tuning.banMs)
      this.#dismiss(neighbour, nowMs)
    }
  }

  #send(request: BlockRequest, nowMs: number, notes: Partial<Flight> = {}): void {
    this.#flights.set(request, { departure: this.#window.onSend(nowMs), hedged: false, ...notes })
    this.#flying[request.to]++
    if (notes.from) notes.from.requests++
    if (request.to !== 'seed') this.#blocks.countAsked(request.index, 1)
    this.#actions.push({ kind: 'request', request })
  }

  #land(request: BlockRequest, bytes: number, nowMs: number): Flight | undefined {
    const flight = this.#flights.get(request)
    if (!flight) return undefined
    this.#flights.delete(request)
    this.#window.onDelivered(flight.departure, bytes, nowMs)
    if (flight.from) flight.from.requests--
    if (flight.from && flight.hedged) flight.from.hedged--
    if (flight.hedged) return flight
    this.#flying[request.to]--
    if (request.to !== 'seed') this.#blocks.countAsked(request.index, -1)
    return flight
  }

  #dismiss(neighbour: Neighbour, nowMs: number, fault?: Fault): void {
    for (const [request, { from }] of this.#flights) if (from === neighbour) this.#land(request, 0, nowMs)
    this.#uncount(neighbour)
    this.#neighbours.remove(neighbour)
    this.#actions.push({ kind: 'disconnect', peerId: neighbour.peer.id, fault })
  }

  #uncount({ has }: Neighbour): void {
    if (has !== 'all') for (const index of has) this.#blocks.countHolder(index, -1)
  }
}
