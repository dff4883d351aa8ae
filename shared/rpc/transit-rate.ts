import { limits } from '../base/limits.ts'

/** The rate covers about this much of the latest payloads. */
const spanRuns = 8
/** A sender is slow with its first payloads, so this much waiting is not held against the link. */
const graceMs = 30

/**
 * Estimates a link's rate from the time that long payloads take to arrive, once they have begun to. Unlike a transfer's own
 * rate, this leaves out the time that both ends spend on the contents.
 */
export class TransitRate {
  #bytes = 0
  #ms = -graceMs

  /** A whole number that fits the wire's fields. It is 0 until a long payload has arrived. */
  get bytesPerMs(): number {
    return Math.min(2 ** 31, Math.ceil(this.#bytes / Math.max(this.#ms, 1)))
  }

  note({ payload, transitMs }: { payload: Uint8Array; transitMs: number }): void {
    if (transitMs === 0) return
    const kept = 1 - payload.length / (spanRuns * limits.runBytes)
    this.#bytes = this.#bytes * kept + payload.length
    this.#ms = this.#ms * kept + transitMs
  }
}
