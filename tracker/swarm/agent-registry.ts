import { LRUCache } from 'lru-cache'
import { type Address, formatAddress } from '../../shared/config/address.ts'
import { PeercacheError } from '../../shared/base/errors.ts'
import { limits } from '../../shared/base/limits.ts'
import type { Log } from '../../shared/base/log.ts'
import type { Member } from '../../shared/rpc/network.ts'
import { onAbort } from '../../shared/async/waiting.ts'
import type { Tally } from '../../shared/wire/peercache_pb.ts'
import type { HolderTable } from './holders.ts'

export interface Enrolled {
  member: Member
  address: Address
  hostname: string
  /** Empty for none. */
  zone: string
  tally: Tally
}

export interface Departed extends Pick<Enrolled, 'address' | 'hostname'> {
  id: string
  leftMs: number
}

/** The agents that are connected, and what has been sent since the tracker started. */
export class Roster {
  readonly sentBytes = { byTracker: 0, byPeers: 0 }
  /** By any tracker, as the agents have counted it. */
  #fromTrackersBytes = 0
  readonly #agents = new Map<string, Enrolled>()
  readonly #departed = new LRUCache<string, Departed>({ max: limits.departedAgents })

  constructor(
    private readonly holders: HolderTable,
    private readonly hasSiblings: boolean,
    private readonly log: Log,
  ) {}

  /** Like `sentBytes`, with what the other trackers have sent. */
  get clusterBytes(): { byTracker: number; byPeers: number } {
    return this.hasSiblings ? { ...this.sentBytes, byTracker: this.#fromTrackersBytes } : this.sentBytes
  }

  get agents(): Enrolled[] {
    return [...this.#agents.values()]
  }

  /** Agents that have left lately, and not come back. */
  get departed(): Departed[] {
    return [...this.#departed.values()].filter(({ leftMs }) => Date.now() - leftMs < limits.departedMs)
  }

  get(id: string): Enrolled | undefined {
    return this.#agents.get(id)
  }

  /** The agent stays until its link closes, and is then dropped from everything. */
  enrol(agent: Enrolled): void {
    const { id, link } = agent.member
    const earlier = this.#agents.get(id)?.member.link
    if (earlier !== link) earlier?.close('the same agent has connected again')
    this.#agents.set(id, agent)
    this.#departed.delete(id)
    this.holders.enrol(id, agent.address, agent.zone)
    if (earlier === link) return
    const details = { peer: id, address: formatAddress(agent.address), hostname: agent.hostname }
    this.log.info(details, 'agent joined')
    onAbort(link.closed, () => {
      this.#agents.delete(id)
      this.#departed.set(id, { id, address: agent.address, hostname: agent.hostname, leftMs: Date.now() })
      this.holders.remove(id)
      this.log.info(details, 'agent left')
    })
  }

  /** The member's entry. It throws for one that has not said Peer Restart on this link, or whose link is gone. */
  entryOf(member: Member): Enrolled {
    const agent = this.#agents.get(member.id)
    if (agent?.member === member) return agent
    throw new PeercacheError('invalid', 'this call must follow Peer Restart')
  }

  /** What peers have sent is counted where it arrives, since the receiver reports at the end of each fetch. */
  noteTally(member: Member, tally: Tally): void {
    const agent = this.entryOf(member)
    this.sentBytes.byPeers += Math.max(0, Number(tally.fromPeersBytes - agent.tally.fromPeersBytes))
    this.#fromTrackersBytes += Math.max(0, Number(tally.fromTrackerBytes - agent.tally.fromTrackerBytes))
    agent.tally = tally
  }
}
