import { limits } from '../base/limits.ts'

/** How long the first byte may take, the credit that the stream starts with once it has come, and the most credit. */
const allowedMs = { firstByte: 2000, first: 150, most: 1000 }
/** Requests could bring a block no quicker than this on any link, because of the CPU that each takes. */
const blockMs = 0.1

/**
 * Notices that a bundle's stream is slow or has stalled. Bytes earn credit at `limits.leastBundleBytesPerMs`, each block
 * earns a little more, and waiting spends it. So a slow link is noticed soon, and a fast one may pause for a moment.
 */
export class SlowStreamDetector {
  #creditMs = allowedMs.firstByte
  #hasBytes = false

  noteBytes(count: number): void {
    const earlierMs = this.#hasBytes ? this.#creditMs : allowedMs.first
    this.#hasBytes = true
    this.#creditMs = Math.min(allowedMs.most, earlierMs + count / limits.leastBundleBytesPerMs)
  }

  noteBlocks(count: number): void {
    this.#creditMs = Math.min(allowedMs.most, this.#creditMs + count * blockMs)
  }

  /** Counts time that the receiver has spent waiting for bytes, and returns whether the stream is too slow. */
  noteWait(waitedMs: number): boolean {
    return (this.#creditMs -= waitedMs) < 0
  }
}
