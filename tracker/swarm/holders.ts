import { limits } from '../../shared/base/limits.ts'
import { type Random, shuffled } from '../../shared/base/random.ts'
import type { Address } from '../../shared/config/address.ts'
import type { BlockRange } from '../../shared/model/block-list.ts'
import type { BundleId, Digest } from '../../shared/model/ids.ts'
import type { Peer } from '../../shared/wire/codec.ts'

/** What a swarm fetches: a blob or a bundle. */
type Subject = Digest | BundleId

const isBundle = (subject: Subject): boolean => subject.startsWith('bundle:')

interface Agent extends Address {
  id: string
  zone: string
  held: Set<Holding>
  /** What the agent holds but must not be offered to peers for. */
  delisted: Set<Holding>
}

/** A swarm exists for as long as some agent is fetching its subject. */
interface Swarm {
  fetching: Agent[]
  /** For each block that the tracker has sent, a listed agent that got it. */
  sentTo: Map<number, Agent>
  /** Every block before this one is in `sentTo`. */
  allSentBefore: number
  /** Some member has asked for blocks that nobody has been sent, so the swarm no longer relies on a chain. */
  isMesh?: boolean
  /** A moving average of log2 of the download rates that the swarm's members report. */
  rateLog2?: number
}

/** The agents that hold or are fetching one subject. */
interface Holding {
  subject: Subject
  complete: Agent[]
  swarm: Swarm | undefined
}

export interface SwarmSummary {
  subject: Subject
  /** Peer ids. */
  fetching: string[]
  complete: number
}

function removeFrom(agents: Agent[] | undefined, agent: Agent): void {
  const at = agents?.indexOf(agent) ?? -1
  if (at >= 0) agents?.splice(at, 1)
}

/**
 * Tracks which agents hold each blob, and which blocks the tracker has sent to each swarm. A holder is "listed", and so
 * offered to peers, unless it is delisted for that blob or sidelined for all blobs. Does no I/O and reads no clock.
 */
export class HolderTable {
  readonly #agents = new Map<string, Agent>()
  readonly #holdings = new Map<Subject, Holding>()
  /** Kept across connections, so that an agent cannot clear its sidelining by reconnecting. */
  readonly #sidelined = new Set<string>()
  readonly #swarming = new Set<Holding>()
  readonly #minHolders: number
  readonly #random: Random

  constructor(minHolders: number, random: Random) {
    this.#minHolders = minHolders
    this.#random = random
  }

  /** Handles Peer Restart: registers the agent as holding nothing. */
  register(id: string, { host, port }: Address, zone = ''): void {
    this.remove(id)
    this.#agents.set(id, { id, host, port, zone, held: new Set(), delisted: new Set() })
  }

  remove(id: string): void {
    for (const { subject } of this.#agents.get(id)?.held ?? []) this.drop(id, subject)
    this.#agents.delete(id)
  }

  /** Records that the agent is fetching the subject. */
  join(id: string, subject: Subject): void {
    const agent = this.#agents.get(id)
    if (!agent) return
    const holding = this.#hold(agent, subject)
    holding.swarm ??= { fetching: [], sentTo: new Map(), allSentBefore: 0 }
    this.#swarming.add(holding)
    if (!holding.swarm.fetching.includes(agent)) holding.swarm.fetching.push(agent)
    removeFrom(holding.complete, agent)
  }

  /**
   * Records that the agent is fetching a bundle. `sample` is some of the bundle's blobs. Agents that hold at least half
   * of the sample count as complete holders of the bundle for as long as its swarm lasts.
   */
  joinBundle(id: string, bundle: BundleId, sample: readonly Digest[]): void {
    this.join(id, bundle)
    const swarm = this.#holdings.get(bundle)
    const holdings = sample.flatMap((digest) => this.#holdings.get(digest) ?? [])
    if (!swarm) return
    for (const { complete } of holdings) {
      for (const agent of shuffled(complete, this.#random)) {
        if (swarm.complete.length >= limits.peerSet) return
        const held = holdings.filter((holding) => agent.held.has(holding) && this.#isListed(agent, holding))
        if (!agent.held.has(swarm) && held.length >= sample.length / 2) this.have(agent.id, bundle)
      }
    }
  }

  /** Records that the agent has the whole subject. */
  have(id: string, subject: Subject): void {
    const agent = this.#agents.get(id)
    if (!agent) return
    const holding = this.#hold(agent, subject)
    // `concat` allocates the exact size. `push` would leave room for 16 more items in each of millions of arrays.
    if (!holding.complete.includes(agent)) holding.complete = holding.complete.concat(agent)
    this.#leaveSwarm(agent, holding)
  }

  drop(id: string, subject: Subject): void {
    const [agent, holding] = this.#find(id, subject) ?? []
    if (!agent || !holding) return
    agent.held.delete(holding)
    agent.delisted.delete(holding)
    removeFrom(holding.complete, agent)
    this.#leaveSwarm(agent, holding)
    this.#forgetSent(agent, holding)
    if (holding.complete.length === 0 && !holding.swarm) this.#holdings.delete(subject)
  }

  /** Returns the agent as a peer if it says that it holds or is fetching the subject, whether or not it is listed. */
  claimant(id: string, subject: Subject): Peer | undefined {
    const found = this.#find(id, subject)
    return found && this.#describe(...found)
  }

  setDelisted(id: string, subject: Subject, delisted: boolean): void {
    const [agent, holding] = this.#find(id, subject) ?? []
    if (!agent || !holding) return
    if (delisted) {
      agent.delisted.add(holding)
      this.#forgetSent(agent, holding)
    } else {
      agent.delisted.delete(holding)
    }
  }

  /** A sidelined agent is not offered as a peer for any blob. It can still fetch. */
  setSidelined(id: string, sidelined: boolean): void {
    if (!sidelined) {
      this.#sidelined.delete(id)
    } else if (!this.#sidelined.has(id)) {
      this.#sidelined.add(id)
      const agent = this.#agents.get(id)
      if (agent) for (const holding of agent.held) this.#forgetSent(agent, holding)
    }
  }

  isSidelined(id: string): boolean {
    return this.#sidelined.has(id)
  }

  hasSwarm(subject: Subject): boolean {
    return this.#holdings.get(subject)?.swarm !== undefined
  }

  /** Returns an object that stands for the subject's current swarm, as a key. */
  swarmOf(subject: Subject): object | undefined {
    return this.#holdings.get(subject)?.swarm
  }

  /** Returns whether `id` is a listed holder of the subject, in the requester's zone if that has one. */
  isNear(id: string, requesterId: string, subject: Subject): boolean {
    const [found, zone] = [this.#find(id, subject), this.#agents.get(requesterId)?.zone ?? '']
    return found !== undefined && this.#isListed(...found) && (zone === '' || found[0].zone === zone)
  }

  /** Returns whether the requester could be sent the first copy: it is listed, and no listed agent has any block. */
  awaitsFirstCopy(requesterId: string, subject: Subject): boolean {
    const found = this.#find(requesterId, subject)
    return found?.[1].swarm?.sentTo.size === 0 && this.mayStream(requesterId, subject) && !this.hasCopies(subject, 1)
  }

  /** Returns whether the tracker should go on streaming to the agent. It stops once it seeds blocks to the swarm. */
  mayStream(id: string, subject: Subject): boolean {
    const found = this.#find(id, subject)
    return found?.[1].swarm !== undefined && !found[1].swarm.isMesh && this.#isListed(...found)
  }

  swarms(): SwarmSummary[] {
    return [...this.#swarming].map(({ subject, swarm, complete }) => ({
      subject,
      fetching: swarm?.fetching.map(({ id }) => id) ?? [],
      complete: complete.length,
    }))
  }

  /** Returns every listed holder, the complete ones first. */
  holdersOf(subject: Subject): Peer[] {
    const holding = this.#holdings.get(subject)
    if (!holding) return []
    const listed = (agents: Agent[], complete: boolean): Peer[] =>
      agents
        .filter((agent) => this.#isListed(agent, holding))
        .map(({ id, host, port }) => ({ id, host, port, complete }))
    return [...listed(holding.complete, true), ...listed(holding.swarm?.fetching ?? [], false)]
  }

  /** Returns up to `count` complete holders, at a cost that does not grow with their number. None if the requester is one. */
  someHolders(requesterId: string, subject: Subject, count: number): Peer[] {
    const holding = this.#holdings.get(subject)
    if (!holding || this.claimant(requesterId, subject)) return []
    const { complete } = holding
    const first = Math.floor(this.#random() * complete.length)
    return Array.from(
      { length: Math.min(count, complete.length) },
      (_, at) => complete[(first + at) % complete.length] as Agent,
    )
      .filter((agent) => this.#isListed(agent, holding))
      .map(({ id, host, port }) => ({ id, host, port, complete: true }))
  }

  /**
   * Returns a bounded random set of peers. It prefers the requester's zone, and alternates between complete and partial
   * holders. If `lacking` is given, the agent that was sent that block comes first.
   */
  peersFor(requesterId: string, subject: Subject, lacking?: number): Peer[] {
    const holding = this.#holdings.get(subject)
    if (!holding) return []
    const zone = this.#agents.get(requesterId)?.zone ?? ''
    const chosen = new Set<Agent>()
    const consider = (agent: Agent | undefined, limit: number): void => {
      if (agent && agent.id !== requesterId && chosen.size < limit && this.#isListed(agent, holding)) chosen.add(agent)
    }
    const drawUpTo = (limit: number, accept?: (agent: Agent) => boolean): void => {
      const lists = [holding.complete, holding.swarm?.fetching ?? []]
      const draws = lists.map((agents) => shuffled(accept ? agents.filter(accept) : agents, this.#random))
      for (let drawing = true; drawing && chosen.size < limit;) {
        const drawn = draws.map((draw) => draw.next().value as Agent | undefined)
        for (const agent of drawn) consider(agent, limit)
        drawing = drawn.some(Boolean)
      }
    }
    if (lacking !== undefined) consider(holding.swarm?.sentTo.get(lacking), 1)
    if (zone !== '') {
      // A few peers from other zones come early enough to become neighbours. Otherwise a zone would be cut off.
      drawUpTo(limits.peerSet / 2, (agent) => agent.zone === zone)
      drawUpTo(chosen.size + limits.peerSet / 6, (agent) => agent.zone !== zone)
      drawUpTo(limits.peerSet, (agent) => agent.zone === zone)
    }
    drawUpTo(limits.peerSet)
    return [...chosen].map((agent) => ({ ...this.#describe(agent, holding), far: zone !== '' && agent.zone !== zone }))
  }

  /** Returns false once there are enough complete holders. The tracker is then only the last resort. */
  trackerOffersItself(subject: Subject): boolean {
    return !this.hasCopies(subject, this.#minHolders)
  }

  /** Returns whether at least `copies` listed agents hold the whole subject. */
  hasCopies(subject: Subject, copies: number): boolean {
    const holding = this.#holdings.get(subject)
    let missing = copies
    for (const agent of holding?.complete ?? []) {
      if (holding && this.#isListed(agent, holding) && --missing <= 0) break
    }
    return missing <= 0
  }

  /**
   * Adds a requester's rate to the swarm's average, and returns whether it is under a quarter of that average. Such a
   * slow agent is not given the only copy of a block, because the whole swarm would wait for it to download the block
   * and then to upload it.
   */
  lagsBehind(subject: Subject, bytesPerMs: number): boolean {
    const swarm = this.#holdings.get(subject)?.swarm
    if (!swarm || bytesPerMs === 0) return false
    const rateLog2 = Math.log2(bytesPerMs)
    swarm.rateLog2 = (swarm.rateLog2 ?? rateLog2) * (7 / 8) + rateLog2 / 8
    return swarm.fetching.length > 1 && rateLog2 < swarm.rateLog2 - 2
  }

  /**
   * Returns how long a request for any unsent block waits for an upload slot before it is answered with fresh peers
   * instead. The first agents to join a herd know only one another, and these answers introduce them to the rest. A
   * large swarm waits longer, to limit the load on the tracker.
   */
  seedWaitMs(subject: Subject): number {
    const fetching = this.#holdings.get(subject)?.swarm?.fetching.length ?? 0
    return Math.max(limits.seedWaitMs, (fetching * 1000) / limits.seedAnswersPerSecond)
  }

  /**
   * Returns the first wanted block that no listed member of the swarm has been sent, if the tracker should send one.
   */
  firstUnsent(requesterId: string, subject: Subject, wanted: readonly BlockRange[]): number | undefined {
    const [agent, holding] = this.#find(requesterId, subject) ?? []
    // No peer could get the block from an unlisted requester, so it is not given the only copy.
    if (!agent || !holding?.swarm || !this.#isListed(agent, holding)) return undefined
    // A bundle's complete holders are only a guess from a sample, so the tracker always offers itself for a bundle.
    if (!isBundle(subject) && !this.trackerOffersItself(subject)) return undefined
    const { swarm } = holding
    while (swarm.sentTo.has(swarm.allSentBefore)) swarm.allSentBefore++
    for (const { first, end } of wanted) {
      for (let index = Math.max(first, swarm.allSentBefore); index < end; index++)
        if (!swarm.sentTo.has(index)) return index
    }
    return undefined
  }

  /**
   * Assigns the run of unsent blocks that starts at `first` to an agent, which `firstUnsent` has chosen it for. Returns
   * the run, which ends at `end` at the latest.
   */
  seed(id: string, subject: Subject, { first, end }: BlockRange): BlockRange {
    const swarm = this.#holdings.get(subject)?.swarm
    const run = { first, end: first + 1 }
    while (run.end < end && swarm?.sentTo.has(run.end) === false) run.end++
    if (swarm) swarm.isMesh = true
    this.noteSent(id, subject, run)
    return run
  }

  noteSent(id: string, subject: Subject, { first, end }: BlockRange): void {
    const [agent, holding] = this.#find(id, subject) ?? []
    if (!agent || !holding || !this.#isListed(agent, holding)) return
    for (let index = first; index < end; index++) holding.swarm?.sentTo.set(index, agent)
  }

  /** Records that the blocks from `first` on, which the agent was being sent, may not have reached it. */
  forgetSent(id: string, subject: Subject, first: number): void {
    const found = this.#find(id, subject)
    if (found) this.#forgetSent(...found, first)
  }

  #find(id: string, subject: Subject): [Agent, Holding] | undefined {
    const agent = this.#agents.get(id)
    const holding = this.#holdings.get(subject)
    return holding && agent?.held.has(holding) ? [agent, holding] : undefined
  }

  #hold(agent: Agent, subject: Subject): Holding {
    const holding = this.#holdings.get(subject) ?? { subject, complete: [], swarm: undefined }
    this.#holdings.set(subject, holding)
    agent.held.add(holding)
    return holding
  }

  #leaveSwarm(agent: Agent, holding: Holding): void {
    removeFrom(holding.swarm?.fetching, agent)
    if (holding.swarm?.fetching.length === 0) holding.swarm = undefined
    if (!holding.swarm) this.#swarming.delete(holding)
    if (holding.swarm || !isBundle(holding.subject)) return
    for (const { held } of holding.complete) held.delete(holding)
    this.#holdings.delete(holding.subject)
  }

  #forgetSent(agent: Agent, { swarm }: Holding, first = 0): void {
    if (!swarm) return
    for (const [index, recipient] of swarm.sentTo) {
      if (recipient !== agent || index < first) continue
      swarm.sentTo.delete(index)
      swarm.allSentBefore = Math.min(swarm.allSentBefore, index)
    }
  }

  #isListed(agent: Agent, holding: Holding): boolean {
    return !agent.delisted.has(holding) && !this.#sidelined.has(agent.id)
  }

  #describe(agent: Agent, holding: Holding): Peer {
    return { id: agent.id, host: agent.host, port: agent.port, complete: !holding.swarm?.fetching.includes(agent) }
  }
}
