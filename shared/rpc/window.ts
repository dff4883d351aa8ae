import { limits } from '../base/limits.ts'

/** A block on its way, as the window noted its start. */
export interface SentBlock {
  atMs: number
  landedBytes: number
  /** Few others were on their way, so its time says what the path takes without a queue. */
  unqueued: boolean
}

/** More than fills the path, so that a window which is too small shows a higher rate, and grows. */
const gain = 1.5
/** The path's time is measured afresh after this. */
const pathLifeMs = 30_000

/**
 * How many blocks to keep on their way: enough to fill the path, and few more, since each one more only makes the
 * others wait. That is the rate times the unqueued time of a block, both as measured. Pure.
 */
export class Window {
  /** The highest steady rate so far; 0 until a block has landed. */
  peakBytesPerMs = 0
  #bytesPerMs = 0
  #blockBytes: number = limits.averageBlockBytes
  #path = { ms: Infinity, sinceMs: 0, stale: false }
  #flying = 0
  #landedBytes = 0

  constructor(private readonly bounds: { least: number; most: number }) {}

  get size(): number {
    const { least, most } = this.bounds
    if (this.#path.stale || this.#path.ms === Infinity) return least
    return Math.min(most, Math.max(least, Math.ceil((gain * this.#bytesPerMs * this.#path.ms) / this.#blockBytes)))
  }

  /** What a block takes with no queue; Infinity until one has landed. */
  get pathMs(): number {
    return this.#path.ms
  }

  onSend(nowMs: number): SentBlock {
    // The window shrinks until one block has gone unqueued, or else it would measure its own queue.
    if (nowMs - this.#path.sinceMs > pathLifeMs) this.#path.stale = true
    return { atMs: nowMs, landedBytes: this.#landedBytes, unqueued: this.#flying++ < this.bounds.least }
  }

  /** Every departure lands once: with 0 bytes if it brought no block. */
  onDelivered({ atMs, landedBytes, unqueued }: SentBlock, bytes: number, nowMs: number): void {
    this.#flying--
    if (bytes === 0) return
    const tookMs = Math.max(nowMs - atMs, 0.01)
    const first = this.#landedBytes === 0
    this.#landedBytes += bytes
    this.#blockBytes = first ? bytes : this.#blockBytes + (bytes - this.#blockBytes) / 8
    const rate = (this.#landedBytes - landedBytes) / tookMs
    this.#bytesPerMs += (rate - this.#bytesPerMs) / (first ? 1 : 4)
    this.peakBytesPerMs = Math.max(this.peakBytesPerMs, this.#bytesPerMs)
    // A short block is quick for being short, and says nothing of the path.
    if (bytes < this.#blockBytes / 2) return
    if (this.#path.stale ? unqueued : tookMs < this.#path.ms) this.#path = { ms: tookMs, sinceMs: nowMs, stale: false }
  }
}
