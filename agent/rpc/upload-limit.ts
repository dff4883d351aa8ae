/** A request that would have to wait longer than this is answered Busy, so that the caller tries another peer. */
const maxWaitMs = 500

/** Limits the rate at which an agent sends to peers. It does no I/O, and the caller supplies the time. */
export class UploadLimit {
  /** The time by which all bytes charged so far will have been sent, at the allowed rate. */
  #idleAtMs = 0

  /** A rate of 0 lets nothing through. */
  constructor(private readonly bytesPerSecond = Infinity) {}

  get isLimited(): boolean {
    return this.bytesPerSecond !== Infinity
  }

  /** The longest run that may be sent. A longer one would keep other requests waiting for too long. */
  get maxRunBytes(): number {
    return (this.bytesPerSecond * maxWaitMs) / 1000 / 4
  }

  /** Whether a new request should be answered Busy. */
  isExhausted(nowMs: number): boolean {
    return this.bytesPerSecond === 0 || this.#idleAtMs - nowMs > maxWaitMs
  }

  /** Counts the bytes against the limit, and returns how many milliseconds to wait before sending them. */
  charge(bytes: number, nowMs: number): number {
    const waitMs = Math.max(0, this.#idleAtMs - nowMs)
    this.#idleAtMs = nowMs + waitMs + (bytes * 1000) / this.bytesPerSecond
    return waitMs
  }
}
