/** Decides which trackers hold a blob. Agents and trackers must compute the same, so this is part of the protocol. */
import { createHash } from 'node:crypto'
import { type Address, formatAddress } from '../config/address.ts'

/**
 * A tracker, for the purpose of placing blobs. It is identified by its address, so a replacement at the same address
 * takes over its blobs.
 */
export interface Shard extends Address {
  weight: number
}

/** The trackers that are alive. Of two lists, the one with the higher version is the later. */
export interface ShardList {
  version: number
  trackers: Shard[]
}

/** MurmurHash3's finaliser. */
function mix(word: number): number {
  const once = Math.imul(word ^ (word >>> 16), 0x85ebca6b)
  const twice = Math.imul(once ^ (once >>> 13), 0xc2b2ae35)
  return (twice ^ (twice >>> 16)) >>> 0
}

/** Weighted rendezvous hashing. Adding or removing a tracker never changes the relative order of the others. */
export class Ring<T extends Shard> {
  readonly #seeds: [number, number][]

  constructor(readonly members: readonly T[]) {
    this.#seeds = members.map((member) => {
      const hash = createHash('sha256').update(formatAddress(member)).digest()
      return [hash.readUInt32BE(0), hash.readUInt32BE(4)]
    })
  }

  /** Returns all the members in order of preference for the item with that hash. */
  preferenceListFor(hex: string): T[] {
    if (this.members.length < 2) return [...this.members]
    const [high, low] = [parseInt(hex.slice(0, 8), 16), parseInt(hex.slice(8, 16), 16)]
    return this.members
      .map((member, position) => {
        const [one = 0, other = 0] = this.#seeds[position] ?? []
        const share = (mix(mix(high ^ one) ^ low ^ other) + 0.5) / 2 ** 32
        return { member, score: member.weight / -Math.log(share) }
      })
      .sort(
        (one, other) => other.score - one.score || (formatAddress(one.member) < formatAddress(other.member) ? -1 : 1),
      )
      .map(({ member }) => member)
  }

  firstFor(hex: string): T | undefined {
    return this.members.length < 2 ? this.members[0] : this.preferenceListFor(hex)[0]
  }
}
