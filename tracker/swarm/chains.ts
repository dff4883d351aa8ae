import { limits } from '../../shared/base/limits.ts'
import type { Digest } from '../../shared/model/ids.ts'
import type { Peer } from '../../shared/wire/codec.ts'
import type { HolderTable } from './holders.ts'

/** An agent's place in a chain. */
export interface ChainPlace {
  /** Absent if the tracker sends. */
  sender?: Peer
  /** 1 for the agent that receives from the tracker or from a complete holder. */
  depth: number
  /** Whether the agent should check that its stream is not much slower than the tracker (see `JoinChainReply`). */
  probe: boolean
}

/**
 * Arranges the agents that fetch a whole blob in chains, where each receives a stream from the one before it. A chain
 * starts at a complete holder, or else at the tracker. It does no I/O.
 *
 * Chains are only the cheap way for a healthy herd. An agent that gets no place, or whose stream ends, asks for blocks.
 */
export class Chains {
  /** By swarm, and then by agent. A swarm's entry goes when the swarm does. */
  readonly #places = new WeakMap<object, Map<string, ChainPlace>>()

  constructor(private readonly holders: HolderTable) {}

  /** Gives a member of the blob's swarm a place, or returns `undefined` if it should ask for blocks. */
  join(id: string, digest: Digest, blockCount: number, canTrackerSend: boolean): ChainPlace | undefined {
    const { holders } = this
    const swarm = holders.swarmOf(digest)
    if (!swarm || holders.claimant(id, digest)?.complete !== false) return undefined
    const places = this.#places.get(swarm) ?? new Map<string, ChainPlace>()
    this.#places.set(swarm, places)
    places.delete(id)
    for (const other of places.keys()) if (holders.claimant(other, digest)?.complete !== false) places.delete(other)

    const place = this.#findPlace(
      id,
      digest,
      places,
      Math.min(limits.chainLength, blockCount / limits.blocksPerChainMember),
    )
    const isFirst = places.size === 0 && canTrackerSend && holders.awaitsFirstCopy(id, digest)
    const chosen = place ?? (isFirst ? { depth: 1, probe: false } : undefined)
    if (chosen) places.set(id, chosen)
    return chosen
  }

  /** Gives up a place that the agent could not get a stream for. */
  leave(id: string, digest: Digest): void {
    const swarm = this.holders.swarmOf(digest)
    if (swarm) this.#places.get(swarm)?.delete(id)
  }

  /** Finds an agent in the same zone that sends to nobody: a complete holder, or else the end of the shortest chain. */
  #findPlace(id: string, digest: Digest, places: Map<string, ChainPlace>, maxDepth: number): ChainPlace | undefined {
    const { holders } = this
    const senders = new Set([...places.values()].map(({ sender }) => sender?.id))
    const holder = holders.peersFor(id, digest).find((peer) => peer.complete && !peer.far && !senders.has(peer.id))
    if (holder) return { sender: holder, depth: 1, probe: true }
    const [end] = [...places]
      .filter(([other, { depth }]) => !senders.has(other) && depth + 1 <= maxDepth && holders.isNear(other, id, digest))
      .sort(([, one], [, other]) => one.depth - other.depth)
    if (!end) return undefined
    const depth = end[1].depth + 1
    // A slow start of a chain shows only to a faster agent after it. Each probe costs the tracker a run, so few are told to.
    return { sender: holders.claimant(end[0], digest), depth, probe: Number.isInteger(Math.log2(depth)) }
  }
}
