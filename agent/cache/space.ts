import type { Digest } from '../../shared/model/ids.ts'

/** One file's claim on the cache's disk. It stays the same claim as a download or a draft becomes a blob. */
export interface Claim {
  /** Absent for a draft. */
  digest: Digest | undefined
  bytes: number
  /** Readers and writers. A pinned file is never evicted. */
  pins: number
}

/** The eviction policy: least recently used first, and never what is in use. Pure. */
export class Space {
  /** Least recently used first. */
  readonly #order = new Set<Claim>()
  #usedBytes = 0
  #pinnedBytes = 0

  constructor(readonly maxBytes: number) {}

  /** A file that was removed while open still takes its room, and counts until it is closed. */
  get usedBytes(): number {
    return this.#usedBytes
  }

  add(digest: Digest | undefined, bytes: number): Claim {
    const claim = { digest, bytes, pins: 0 }
    this.#order.add(claim)
    this.#usedBytes += bytes
    return claim
  }

  use(claim: Claim): void {
    if (this.#order.delete(claim)) this.#order.add(claim)
  }

  resize(claim: Claim, bytes: number): void {
    if (claim.pins > 0) this.#pinnedBytes += bytes - claim.bytes
    if (claim.pins > 0 || this.#order.has(claim)) this.#usedBytes += bytes - claim.bytes
    claim.bytes = bytes
  }

  /** Returns the function that unpins it, to be called once. */
  pin(claim: Claim): () => void {
    if (claim.pins++ === 0) {
      this.#pinnedBytes += claim.bytes
      if (!this.#order.has(claim)) this.#usedBytes += claim.bytes
    }
    return () => {
      if (--claim.pins > 0) return
      this.#pinnedBytes -= claim.bytes
      if (!this.#order.has(claim)) this.#usedBytes -= claim.bytes
    }
  }

  remove(claim: Claim): void {
    if (this.#order.delete(claim) && claim.pins === 0) this.#usedBytes -= claim.bytes
  }

  /** Whether `bytes` more would fit once all that is not in use had gone. The disk has `spareBytes` above its floor. */
  canFit(bytes: number, spareBytes: number): boolean {
    return this.#excess(bytes, spareBytes) <= this.#usedBytes - this.#pinnedBytes
  }

  /** What must go for `bytes` more to fit, or to come as near to that as can be. */
  victims(bytes: number, spareBytes: number): Claim[] {
    const victims: Claim[] = []
    let excess = this.#excess(bytes, spareBytes)
    for (const claim of this.#order) {
      if (excess <= 0) break
      if (claim.pins > 0) continue
      victims.push(claim)
      excess -= claim.bytes
    }
    return victims
  }

  #excess(bytes: number, spareBytes: number): number {
    return Math.max(this.#usedBytes + bytes - this.maxBytes, bytes - spareBytes)
  }
}
