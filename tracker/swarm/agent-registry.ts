import { LRUCache } from 'lru-cache'
import { onAbort } from '../../shared/async/waiting.ts'
import { PeercacheError } from '../../shared/base/errors.ts'
import { limits } from '../../shared/base/limits.ts'
import type { Log } from '../../shared/base/log.ts'
import { type Address, formatAddress } from '../../shared/config/address.ts'
import type { Member } from '../../shared/rpc/network.ts'
import type { Tally } from '../../shared/wire/peercache_pb.ts'
import type { HolderTable } from './holders.ts'

export interface RegisteredAgent {
  member: Member
  address: Address
  hostname: string
  /** Empty for none. */
  zone: string
  tally: Tally
}

export interface Departed extends Pick<RegisteredAgent, 'address' | 'hostname'> {
  id: string
  leftMs: number
}

/** The agents that are connected, and what has been sent since the tracker started. */
export class AgentRegistry {
  readonly sentBytes = { byTracker: 0, byPeers: 0 }
  /** By any tracker, as the agents have counted it. */
  #fromTrackersBytes = 0
  readonly #agents = new Map<string, RegisteredAgent>()
  readonly #departed = new LRUCache<string, Departed>({ max: limits.departedAgents })

  constructor(
    private readonly holders: HolderTable,
    private readonly hasReplicas: boolean,
    private readonly log: Log,
  ) {}

  /** Like `sentBytes`, with what the other trackers have sent. */
  get clusterBytes(): { byTracker: number; byPeers: number } {
    return this.hasReplicas ? { ...this.sentBytes, byTracker: this.#fromTrackersBytes } : this.sentBytes
  }

  get agents(): RegisteredAgent[] {
    return [...this.#agents.values()]
  }

  /** Agents that have left lately, and not come back. */
  get departed(): Departed[] {
    return [...this.#departed.values()].filter(({ leftMs }) => Date.now() - leftMs < limits.departedMs)
  }

  get(id: string): RegisteredAgent | undefined {
    return this.#agents.get(id)
  }

  /** The agent stays until its link closes, and is then dropped from everything. */
  register(agent: RegisteredAgent): void {
    const { id, connection } = agent.member
    const earlier = this.#agents.get(id)?.member.connection
    if (earlier !== connection) earlier?.close('the same agent has connected again')
    this.#agents.set(id, agent)
    this.#departed.delete(id)
    this.holders.register(id, agent.address, agent.zone)
    if (earlier === connection) return
    const details = { peer: id, address: formatAddress(agent.address), hostname: agent.hostname }
    this.log.info(details, 'agent joined')
    onAbort(connection.closed, () => {
      this.#agents.delete(id)
      this.#departed.set(id, { id, address: agent.address, hostname: agent.hostname, leftMs: Date.now() })
      this.holders.remove(id)
      this.log.info(details, 'agent left')
    })
  }

  /** The member's entry. It throws for one that has not said Peer Restart on this link, or whose link is gone. */
  entryOf(member: Member): RegisteredAgent {
    const agent = this.#agents.get(member.id)
    if (agent?.member === member) return agent
    throw new PeercacheError('invalid', 'this call must follow Peer Restart')
  }

  /** What peers have sent is counted where it arrives, since the receiver reports at the end of each fetch. */
  noteStats(member: Member, tally: Tally): void {
    const agent = this.entryOf(member)
    this.sentBytes.byPeers += Math.max(0, Number(tally.fromPeersBytes - agent.tally.fromPeersBytes))
    this.#fromTrackersBytes += Math.max(0, Number(tally.fromTrackerBytes - agent.tally.fromTrackerBytes))
    agent.tally = tally
  }
}
