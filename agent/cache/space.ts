import type { Digest } from '../../shared/model/ids.ts'

/** One file's claim on the cache's disk. It stays the same claim as a download or a draft becomes a blob. */
export interface Allocation {
  /** Absent for a draft. */
  digest: Digest | undefined
  bytes: number
  /** Readers and writers. A pinned file is never evicted. */
  pins: number
}

/** The allocations of downloads that are under way or were left unfinished, by digest. */
export type PartialAllocations = Map<Digest, Allocation>

/** The eviction policy: least recently used first, and never what is in use. Pure. */
export class Space {
  /** Least recently used first. */
  readonly #order = new Set<Allocation>()
  #usedBytes = 0
  #pinnedBytes = 0

  constructor(readonly maxBytes: number) {}

  /** A file that was removed while open still takes its room, and counts until it is closed. */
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

  /** Returns the function that unpins it, to be called once. */
  pin(allocation: Allocation): () => void {
    if (allocation.pins++ === 0) {
      this.#pinnedBytes += allocation.bytes
      if (!this.#order.has(allocation)) this.#usedBytes += allocation.bytes
    }
    return () => {
      if (--allocation.pins > 0) return
      this.#pinnedBytes -= allocation.bytes
      if (!this.#order.has(allocation)) this.#usedBytes -= allocation.bytes
    }
  }

  remove(allocation: Allocation): void {
    if (this.#order.delete(allocation) && allocation.pins === 0) this.#usedBytes -= allocation.bytes
  }

  /** Whether `bytes` more would fit once all that is not in use had gone. The disk has `spareBytes` above its floor. */
  canFit(bytes: number, spareBytes: number): boolean {
    return this.#excess(bytes, spareBytes) <= this.#usedBytes - this.#pinnedBytes
  }

  /** What must go for `bytes` more to fit, or to come as near to that as can be. */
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
