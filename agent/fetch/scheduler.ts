import type { BlockRange } from '../../shared/blocks/block-list.ts'
import type { Random } from '../../shared/random.ts'
import type { Peer } from '../../shared/wire/codec.ts'
import { BlockMap } from './block-map.ts'

export type Fault = 'wrong-bytes' | 'no-copy' | 'mismatch' | 'unreachable' | 'slow'

export type BlockRequest =
  | { to: 'peer'; peerId: string; index: number }
  /** This very block, which no neighbour has come up with. */
  | { to: 'tracker'; index: number }
  /** Whichever of these the swarm has not been sent yet. */
  | { to: 'seed'; wanted: BlockRange[] }

export type Action =
  /** Open a link, and report through `gained` what the peer has, now and later. */
  | { kind: 'connect'; peer: Peer }
  /** Its requests are void, and nothing more about it may be reported. */
  | { kind: 'disconnect'; peerId: string; fault?: Fault }
  /** Ends in `delivered`, `declined`, or the peer's `failed`. */
  | { kind: 'request'; request: BlockRequest }
  | { kind: 'report'; peerId: string; fault: Fault; index: number }

const tuning = {
  neighbours: 8,
  /** Peers kept in reserve. */
  spares: 32,
  /** Requests on their way from all peers together, and from any one source. */
  window: 8,
  windowEach: 4,
  /** A request is hedged, and later its peer given up, after this many usual block times; but no sooner than that. */
  hedge: { times: 4, leastMs: 1000 },
  giveUp: { times: 8, leastMs: 5000 },
  /** Time with nothing on its way, after which the tracker is asked for blocks that it has already sent to others. */
  patience: { times: 4, leastMs: 2000 },
  /** How long the tracker is spared while a complete holder is being dialled. */
  dialGraceMs: 1000,
  /** Rests after Busy, and between askings of a tracker that has nothing new. They double up to the most. */
  restMs: { least: 50, most: 1000 },
  /** How long a peer is avoided after a fault other than wrong bytes. */
  banMs: 15_000,
}

interface Neighbour {
  peer: Peer
  sinceMs: number
  /** It has said what it has. */
  ready: boolean
  has: Set<number> | 'all'
  requests: number
  /** Grows with each block that comes in time. */
  window: number
  /** It was late or busy when last asked: it gets one request at a time, and is not relied on. */
  lagging: boolean
  restMs: number
  restUntilMs: number
}

interface Flight {
  sentMs: number
  overdue: boolean
  /** Of a seed request: where the search for wanted blocks stopped. */
  searchedTo?: number
  /** It measures the tracker against slow neighbours. */
  isProbe?: boolean
}

function longerRest(restMs: number): number {
  return Math.min(Math.max(restMs * 2, tuning.restMs.least), tuning.restMs.most)
}

/**
 * Decides which block to ask of whom, for one download. Pure: events and the time come in, and `next` gives actions.
 *
 * Neighbours supply whatever they have, rarest first. The tracker is asked for what the swarm has never been sent,
 * and for other blocks only once patience has run out, which is what guarantees progress.
 */
export class Scheduler {
  readonly #blocks: BlockMap
  readonly #neighbours = new Map<string, Neighbour>()
  readonly #flights = new Map<BlockRequest, Flight>()
  readonly #bannedUntilMs = new Map<string, number>()
  /** Spreads the moments at which a herd's members lose patience. */
  readonly #temper: number
  #spares: Peer[] = []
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
    window: 1,
    restMs: 0,
    restUntilMs: 0,
    /** A neighbour may be swapped for one that the tracker has just named. */
    swapDue: false,
    /** When to measure it against slow neighbours next. */
    probeAtMs: 0,
    probeEveryMs: 10_000,
  }

  /** It keeps nothing, so it is no part of the swarm, and is never given the only copy of a block. */
  readonly passing: boolean

  constructor(blockCount: number, random: Random, { passing } = { passing: false }) {
    this.passing = passing
    this.#blocks = new BlockMap(blockCount, random)
    this.#temper = 1 + random() / 2
  }

  get complete(): boolean {
    return this.#blocks.complete
  }

  /** Complete, and every peer that still owed an answer has given it or been reported. */
  get settled(): boolean {
    return this.complete && this.#neighbours.size === 0
  }

  has(index: number): boolean {
    return this.#blocks.has(index)
  }

  /** The block was found on this host. */
  found(index: number): void {
    this.#blocks.add(index)
  }

  /** Blocks from `end` on are not fetched until the horizon moves past them. */
  setHorizon(end: number): void {
    this.#blocks.horizon = end
  }

  /** A reader waits for the block. */
  urge(index: number): void {
    this.#blocks.urge(index)
  }

  /** The tracker has named these peers, the most promising first. */
  offered(peers: readonly Peer[]): void {
    const fresh = peers.filter(({ id }) => !this.#neighbours.has(id))
    const older = this.#spares.filter(({ id }) => !fresh.some((peer) => peer.id === id))
    this.#spares = [...fresh, ...older].slice(0, tuning.spares)
  }

  gained(peerId: string, indexes: readonly number[] | 'all'): void {
    const neighbour = this.#neighbours.get(peerId)
    if (!neighbour || neighbour.has === 'all') return
    neighbour.ready = true
    if (indexes === 'all') {
      // A complete holder makes no block rarer than another.
      this.#uncount(neighbour)
      neighbour.has = 'all'
      return
    }
    for (const index of indexes) {
      if (index >= this.#blocks.count || this.#blocks.has(index) || neighbour.has.has(index)) continue
      neighbour.has.add(index)
      this.#blocks.countHolder(index, 1)
    }
  }

  /** The request has brought block `index`, verified and stored. */
  delivered(request: BlockRequest, index: number, nowMs: number): void {
    const flight = this.#land(request)
    const useful = !this.#blocks.has(index)
    this.#blocks.add(index)
    for (const { has } of this.#neighbours.values()) if (has !== 'all') has.delete(index)
    if (!flight) return
    const tookMs = nowMs - flight.sentMs
    const usualMs = this.#usualMs ?? tookMs
    if (useful) this.#usualMs = usualMs + (tookMs - usualMs) / 8
    if (request.to === 'peer') {
      const neighbour = this.#neighbours.get(request.peerId)
      if (!neighbour || flight.overdue) return
      Object.assign(neighbour, { lagging: false, restMs: 0, window: neighbour.window + 1 })
      this.#idleMs = Math.max(0, this.#idleMs - tookMs)
      return
    }
    const tracker = this.#tracker
    Object.assign(tracker, { window: Math.min(tracker.window + 1, tuning.windowEach), restMs: 0, restUntilMs: 0 })
    if (request.to === 'seed') Object.assign(tracker, { dry: false, cursor: index + 1 })
    else if (flight.isProbe && tookMs * tuning.hedge.times < usualMs) this.#leaveSlowNeighbours(tookMs, nowMs)
  }

  /** Busy or Not Yet from a peer; from the tracker, nothing unsent or no answer. None is a fault. */
  declined(request: BlockRequest, nowMs: number): void {
    const flight = this.#land(request)
    if (!flight) return
    const source = request.to === 'peer' ? this.#neighbours.get(request.peerId) : this.#tracker
    if (!source) return
    if ('lagging' in source) {
      source.lagging = true
    } else if (flight.searchedTo !== undefined && flight.searchedTo < this.#blocks.count) {
      source.cursor = Math.max(source.cursor, flight.searchedTo)
      return
    } else {
      Object.assign(source, { dry: true, cursor: 0, swapDue: true })
    }
    source.window = 1
    source.restMs = longerRest(source.restMs)
    source.restUntilMs = nowMs + source.restMs
  }

  failed(peerId: string, fault: Fault, index: number, nowMs: number): void {
    const neighbour = this.#neighbours.get(peerId)
    if (!neighbour) return
    this.#bannedUntilMs.set(peerId, fault === 'wrong-bytes' ? Infinity : nowMs + tuning.banMs)
    this.#actions.push({ kind: 'report', peerId, fault, index })
    this.#dismiss(neighbour, fault)
  }

  /** Call it after any event, and a few times a second. */
  next(nowMs: number): Action[] {
    const patienceMs = this.#allowance(tuning.patience) * this.#temper
    // The cap lets a download that is flowing again soon stop leaning on the tracker.
    this.#idleMs = Math.min(this.#idleMs + nowMs - (this.#idleSinceMs ?? nowMs), patienceMs * 1.25)
    this.#chaseLate(nowMs)
    if (this.complete) {
      for (const neighbour of this.#neighbours.values()) {
        if (neighbour.ready && neighbour.requests === 0) this.#dismiss(neighbour)
      }
    } else {
      this.#meetPeers(nowMs)
      this.#askPeers(nowMs)
      this.#askTracker(nowMs, this.#idleMs >= patienceMs || this.#neighbours.size === 0)
      const busy = this.#blocks.sated || [...this.#flights.keys()].some((request) => this.#isHopeful(request))
      this.#idleSinceMs = busy ? undefined : nowMs
    }
    const actions = this.#actions
    this.#actions = []
    return actions
  }

  #allowance({ times, leastMs }: { times: number; leastMs: number }): number {
    return Math.max(leastMs, times * (this.#usualMs ?? 0))
  }

  #isHopeful(request: BlockRequest): boolean {
    if (request.to === 'peer') return this.#neighbours.get(request.peerId)?.lagging === false
    return request.to === 'seed' && !this.#tracker.dry
  }

  #chaseLate(nowMs: number): void {
    const giveUpMs = this.#allowance(tuning.giveUp)
    for (const [request, flight] of this.#flights) {
      if (request.to !== 'peer') continue
      const waitedMs = nowMs - flight.sentMs
      // Until some block has come, a long wait may be our own link's doing.
      if (waitedMs > giveUpMs && this.#usualMs !== undefined) {
        this.failed(request.peerId, 'slow', request.index, nowMs)
      } else if (!flight.overdue && waitedMs > this.#allowance(tuning.hedge)) {
        flight.overdue = true
        this.#blocks.countAsked(request.index, -1)
        const neighbour = this.#neighbours.get(request.peerId)
        if (neighbour) Object.assign(neighbour, { lagging: true, window: 1 })
      }
    }
    for (const { peer, ready, sinceMs } of this.#neighbours.values()) {
      if (!ready && nowMs - sinceMs > giveUpMs) this.failed(peer.id, 'unreachable', 0, nowMs)
    }
  }

  #meetPeers(nowMs: number): void {
    this.#spares = this.#spares.filter(({ id }) => (this.#bannedUntilMs.get(id) ?? 0) <= nowMs)
    if (this.#tracker.swapDue && this.#spares.length > 0 && this.#neighbours.size >= tuning.neighbours) {
      const useless = [...this.#neighbours.values()].find(
        ({ ready, requests, lagging, has }) =>
          ready && requests === 0 && (lagging || (has !== 'all' && has.size === 0)),
      )
      if (useless) this.#dismiss(useless)
    }
    this.#tracker.swapDue = false
    for (const peer of this.#spares.splice(0, tuning.neighbours - this.#neighbours.size)) {
      const fresh = { ready: false, requests: 0, window: 1, lagging: false, restMs: 0, restUntilMs: 0 }
      this.#neighbours.set(peer.id, { peer, sinceMs: nowMs, has: new Set(), ...fresh })
      this.#actions.push({ kind: 'connect', peer })
    }
  }

  #askPeers(nowMs: number): void {
    let room = tuning.window - [...this.#flights].filter(([{ to }, { overdue }]) => to === 'peer' && !overdue).length
    // One request each in turn, so that the window is spread. A faster peer comes round again sooner.
    for (let depth = 0; depth < tuning.windowEach; depth++) {
      for (const neighbour of this.#neighbours.values()) {
        const { has, requests, window, restUntilMs, peer } = neighbour
        if (room <= 0) return
        if (requests !== depth || requests >= window || nowMs < restUntilMs || (has !== 'all' && has.size === 0))
          continue
        const index = this.#blocks.choose((index) => has === 'all' || has.has(index))
        if (index === undefined) continue
        neighbour.requests++
        room--
        this.#send({ to: 'peer', peerId: peer.id, index }, nowMs)
      }
    }
  }

  #askTracker(nowMs: number, starved: boolean): void {
    const tracker = this.#tracker
    const neighbours = [...this.#neighbours.values()]
    const reliable = neighbours.filter(({ lagging }) => !lagging)
    const flying = (to: BlockRequest['to']): number => [...this.#flights.keys()].filter((one) => one.to === to).length
    const insist = (index: number | undefined): boolean => {
      if (index !== undefined) this.#send({ to: 'tracker', index }, nowMs)
      return index !== undefined
    }
    if (nowMs < tracker.restUntilMs) return

    // With few neighbours and slow blocks there is no telling whose link is to blame, short of trying the tracker.
    if ((this.#usualMs ?? 0) > tuning.hedge.leastMs && reliable.length <= 2 && nowMs >= tracker.probeAtMs) {
      tracker.probeAtMs = nowMs + (tracker.probeEveryMs *= 2)
      const index = reliable.length > 0 ? this.#blocks.choose(() => true) : undefined
      if (index !== undefined) this.#send({ to: 'tracker', index }, nowMs, { isProbe: true })
    }

    const sets = reliable.map(({ has }) => has).filter((has) => has !== 'all')
    const dialling = neighbours.some(
      (one) => one.peer.complete && !one.ready && nowMs - one.sinceMs < tuning.dialGraceMs,
    )
    if (sets.length < reliable.length || dialling) return
    const lacked = (index: number): boolean => !sets.some((has) => has.has(index))
    if (starved && (tracker.dry || this.passing)) {
      while (flying('seed') === 0 && flying('tracker') < tracker.window && insist(this.#blocks.choose(lacked)));
      return
    }
    while (!this.passing && flying('seed') < (tracker.dry ? 1 : tracker.window)) {
      const { ranges, end } = this.#blocks.ranges(tracker.cursor, lacked)
      if (ranges.length > 0) this.#send({ to: 'seed', wanted: ranges }, nowMs, { searchedTo: end })
      else if (end < this.#blocks.count) tracker.cursor = end
      else if (tracker.cursor > 0 && flying('seed') === 0) tracker.cursor = 0
      else return
    }
  }

  /** The tracker has shown that it is they who are slow, and not our own link. That is no fault to report. */
  #leaveSlowNeighbours(trackerMs: number, nowMs: number): void {
    this.#usualMs = trackerMs
    this.#tracker.probeAtMs = nowMs
    for (const neighbour of this.#neighbours.values()) {
      if (neighbour.lagging || neighbour.requests === 0) continue
      this.#bannedUntilMs.set(neighbour.peer.id, nowMs + tuning.banMs)
      this.#dismiss(neighbour)
    }
  }

  #send(request: BlockRequest, nowMs: number, notes: Partial<Flight> = {}): void {
    this.#flights.set(request, { sentMs: nowMs, overdue: false, ...notes })
    if (request.to !== 'seed') this.#blocks.countAsked(request.index, 1)
    this.#actions.push({ kind: 'request', request })
  }

  #land(request: BlockRequest): Flight | undefined {
    const flight = this.#flights.get(request)
    this.#flights.delete(request)
    if (flight && !flight.overdue && request.to !== 'seed') this.#blocks.countAsked(request.index, -1)
    const neighbour = flight && request.to === 'peer' ? this.#neighbours.get(request.peerId) : undefined
    if (neighbour) neighbour.requests--
    return flight
  }

  #dismiss(neighbour: Neighbour, fault?: Fault): void {
    const peerId = neighbour.peer.id
    for (const request of this.#flights.keys())
      if (request.to === 'peer' && request.peerId === peerId) this.#land(request)
    this.#uncount(neighbour)
    this.#neighbours.delete(peerId)
    this.#actions.push({ kind: 'disconnect', peerId, fault })
  }

  #uncount({ has }: Neighbour): void {
    if (has !== 'all') for (const index of has) this.#blocks.countHolder(index, -1)
  }
}
