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

/** The allocations of downloads that are under way or were left unfinished, by digest. */
export type PartialAllocations = Map<Digest, Allocation>

/** Accounts for the cache's space, and picks what to evict: least recently used first, never a pinned file. No I/O. */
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

  /**
   * Whether `bytes` more would fit if every unpinned file were evicted. `spareBytes` is the disk's free space above
   * `--min-free`.
   */
  canFit(bytes: number, spareBytes: number): boolean {
    return this.#excess(bytes, spareBytes) <= this.#usedBytes - this.#pinnedBytes
  }

  /** Returns the allocations to evict so that `bytes` more fit, or all unpinned ones if even that is not enough. */
  victims(bytes: number, spareBytes: number): Allocation[] {
    const victims: Allocation[] = []
    let excess = this.#excess(bytes, spareBytes)
    for (const allocation of this.#order) {
      if (excess <= 0) break
      if (allocation.pins > 0) continue
      victims.push(allocation)
      excess -= allocation.bytes
    }
    return victims
  }

  #excess(bytes: number, spareBytes: number): number {
    return Math.max(this.#usedBytes + bytes - this.maxBytes, bytes - spareBytes)
  }
}
