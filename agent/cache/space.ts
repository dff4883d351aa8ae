import type { Digest } from '../../shared/model/ids.ts'

/**
 * The disk space that is accounted to one file. A partial or staging file keeps its allocation when it becomes a blob.
 */
export interface Allocation {
  /** `undefined` for a pack, or a staging or scratch file. */
  digest: Digest | undefined
  bytes: number
  /** The number of readers and writers. A pinned file is never evicted. */
  pins: number
}

/** An amount of a disk. The spare amount is what is free beyond the agent's floors, and may be negative. */
export interface Room {
  bytes: number
  inodes: number
}

/** The allocations of downloads that are under way or were left unfinished, by digest. */
export type PartialAllocations = Map<Digest, Allocation>

/** Returns the disk space that a file really uses, which for a sparse file is less than its size. */
export function diskBytesOf({ blocks }: { blocks: number }): number {
  return blocks * 512
}

/** Accounts for the cache's space, and picks the least recently used unpinned files to evict. It does no I/O. */
export class Space {
  /** Least recently used first. */
  readonly #order = new Set<Allocation>()
  #usedBytes = 0
  #pinnedBytes = 0

  constructor(readonly maxBytes: number) {}

  /** A file that was removed while open still uses disk space, so it counts until it is closed. */
  get usedBytes(): number {
    return this.#usedBytes
  }

  add(digest: Digest | undefined, bytes: number): Allocation {
    const allocation = { digest, bytes, pins: 0 }
    this.#order.add(allocation)
    this.#usedBytes += bytes
    return allocation
  }

  use(allocation: Allocation): void {
    if (this.#order.delete(allocation)) this.#order.add(allocation)
  }

  resize(allocation: Allocation, bytes: number): void {
    if (allocation.pins > 0) this.#pinnedBytes += bytes - allocation.bytes
    if (allocation.pins > 0 || this.#order.has(allocation)) this.#usedBytes += bytes - allocation.bytes
    allocation.bytes = bytes
  }

  /** Protects the allocation from eviction. Returns the function that unpins it, which must be called only once. */
  pin(allocation: Allocation): () => void {
    this.addPin(allocation)
    return () => this.removePin(allocation)
  }

  addPin(allocation: Allocation): void {
    if (allocation.pins++ > 0) return
    this.#pinnedBytes += allocation.bytes
    if (!this.#order.has(allocation)) this.#usedBytes += allocation.bytes
  }

  removePin(allocation: Allocation): void {
    if (--allocation.pins > 0) return
    this.#pinnedBytes -= allocation.bytes
    if (!this.#order.has(allocation)) this.#usedBytes -= allocation.bytes
  }

  remove(allocation: Allocation): void {
    if (this.#order.delete(allocation) && allocation.pins === 0) this.#usedBytes -= allocation.bytes
  }

  /** Returns which resource would be short even if every unpinned file were evicted, or `undefined` if `need` can fit. */
  shortage(need: Room, spare: Room): 'max-size' | 'bytes' | 'inodes' | undefined {
    const evictableBytes = this.#usedBytes - this.#pinnedBytes
    if (this.#excess(need.bytes, Infinity) > evictableBytes) return 'max-size'
    if (need.bytes - spare.bytes > evictableBytes) return 'bytes'
    const inodes = need.inodes - spare.inodes
    return inodes > 0 && this.#leastUsed({ bytes: 0, inodes }).length < inodes ? 'inodes' : undefined
  }

  /** Returns the allocations to evict so that `need` fits, or all unpinned ones if even that is not enough. */
  victims(need: Room, spare: Room): Allocation[] {
    return this.#leastUsed({ bytes: this.#excess(need.bytes, spare.bytes), inodes: need.inodes - spare.inodes })
  }

  #leastUsed({ bytes, inodes }: Room): Allocation[] {
    const found: Allocation[] = []
    let leftBytes = bytes
    for (const allocation of this.#order) {
      if (leftBytes <= 0 && found.length >= inodes) break
      if (allocation.pins > 0) continue
      found.push(allocation)
      leftBytes -= allocation.bytes
    }
    return found
  }

  #excess(bytes: number, spareBytes: number): number {
    return Math.max(this.#usedBytes + bytes - this.maxBytes, bytes - spareBytes)
  }
}
