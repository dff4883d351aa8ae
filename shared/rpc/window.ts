import { limits } from '../base/limits.ts'

/** What the window recorded when a block was sent. */
export interface SentBlock {
  atMs: number
  /** The total bytes that had been delivered by then. */
  deliveredBytes: number
  /** True if few other blocks were in flight, so that this block's time measures the path without queueing. */
  unqueued: boolean
}

/**
 * The window is this multiple of what fills the path, so that one that is too small measures a higher rate and grows.
 */
const gain = 1.5
/** How long a measurement of the path's delay is used before it is taken again. */
const pathLifeMs = 30_000

/**
 * Decides how many blocks to keep in flight: enough to fill the network path and few more, since each extra block only
 * delays the others. That number is the measured rate times the measured time of a block without queueing (the
 * bandwidth-delay product). The class does no I/O.
 */
export class Window {
  /** The highest smoothed rate so far. It is 0 until a block has been delivered. */
  peakBytesPerMs = 0
  #bytesPerMs = 0
  #blockBytes: number = limits.averageBlockBytes
  #path = { ms: Infinity, bytes: 0, sinceMs: 0, stale: false }
  #inFlight = 0
  #deliveredBytes = 0

  constructor(private readonly bounds: { least: number; most: number }) {}

  get size(): number {
    const { least, most } = this.bounds
    if (this.#path.stale || this.#path.ms === Infinity) return least
    // Runs grow with the rate, and a longer one than the path was measured with takes longer to send.
    const pathBytes = this.#bytesPerMs * this.#path.ms + Math.max(0, this.#blockBytes - this.#path.bytes)
    return Math.min(most, Math.max(least, Math.ceil((gain * pathBytes) / this.#blockBytes)))
  }

  /** The smoothed rate. It is 0 until a block has been delivered. */
  get bytesPerMs(): number {
    return this.#bytesPerMs
  }

  /** The time that a block takes without queueing. It is Infinity until a block has been delivered. */
  get pathMs(): number {
    return this.#path.ms
  }

  onSend(nowMs: number): SentBlock {
    // While the delay is stale, the window stays at its minimum until one block has been delivered without queueing.
    // Otherwise the new measurement would include the window's own queue.
    if (nowMs - this.#path.sinceMs > pathLifeMs) this.#path.stale = true
    return { atMs: nowMs, deliveredBytes: this.#deliveredBytes, unqueued: this.#inFlight++ < this.bounds.least }
  }

  /** Must be called once for every `onSend`, with 0 bytes if no block was delivered. */
  onDelivered({ atMs, deliveredBytes, unqueued }: SentBlock, bytes: number, nowMs: number): void {
    this.#inFlight--
    if (bytes === 0) return
    const tookMs = Math.max(nowMs - atMs, 0.01)
    const first = this.#deliveredBytes === 0
    this.#deliveredBytes += bytes
    this.#blockBytes = first ? bytes : this.#blockBytes + (bytes - this.#blockBytes) / 8
    const rate = (this.#deliveredBytes - deliveredBytes) / tookMs
    this.#bytesPerMs += (rate - this.#bytesPerMs) / (first ? 1 : 4)
    this.peakBytesPerMs = Math.max(this.peakBytesPerMs, this.#bytesPerMs)
    // A short block is quick because of its size, so it says nothing about the path.
    if (bytes < this.#blockBytes / 2) return
    if (this.#path.stale ? unqueued : tookMs < this.#path.ms)
      this.#path = { ms: tookMs, bytes, sinceMs: nowMs, stale: false }
  }
}
