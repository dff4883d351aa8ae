/** A request that would have to wait longer than this is answered Busy, so that its asker turns elsewhere. */
const maxWaitMs = 500

/** Holds what an agent sends to peers to a rate. Pure. */
export class UploadLimit {
  /** When all that has been let through will have been paid for. */
  #idleAtMs = 0

  /** A rate of 0 lets nothing through. */
  constructor(private readonly bytesPerSecond = Infinity) {}

  isSpent(nowMs: number): boolean {
    return this.bytesPerSecond === 0 || this.#idleAtMs - nowMs > maxWaitMs
  }

  /** Charges for the bytes, and returns how long they must wait. */
  charge(bytes: number, nowMs: number): number {
    const waitMs = Math.max(0, this.#idleAtMs - nowMs)
    this.#idleAtMs = nowMs + waitMs + (bytes * 1000) / this.bytesPerSecond
    return waitMs
  }
}
