/** Requests that are at most this far apart count as a burst, and polling goes on for this long after the latest. */
const windowMs = 0.3
/** Other threads are offered the core once there has been no request for this long. */
const yieldAfterMs = 0.1
/** The event loop gets a turn this often. */
const turnMs = 0.25
/** If another thread has taken the core for `busyMs`, polling stops for `pauseMs`. */
const [busyMs, pauseMs] = [2, 50]

/**
 * Polls for requests during a burst of them, in place of sleeping. Waking a sleeping core costs a caller more than most
 * requests do, above all in a virtual machine. Polling gives way to any other thread that wants the core.
 */
export class BusyPoll {
  #lastRequestMs = -Infinity
  #pausedUntilMs = 0
  #isPolling = false

  /** `takeRequest` handles a request, or returns false if there is none. `yieldCore` lets other ready threads run. */
  constructor(
    private readonly takeRequest: () => boolean,
    private readonly yieldCore: () => void,
  ) {}

  /** Call it when the event loop has found that there is a request. */
  onReadable(): void {
    const isBurst = performance.now() - this.#lastRequestMs < windowMs
    if (!this.takeRequest()) return
    this.#lastRequestMs = performance.now()
    if (!isBurst || this.#isPolling || this.#lastRequestMs < this.#pausedUntilMs) return
    this.#isPolling = true
    setImmediate(this.#poll)
  }

  readonly #poll = (): void => {
    const startMs = performance.now()
    for (let nowMs = startMs; this.#isPolling && nowMs - startMs < turnMs;) {
      if (this.takeRequest()) {
        nowMs = this.#lastRequestMs = performance.now()
        continue
      }
      const earlierMs = nowMs
      if (nowMs - this.#lastRequestMs > yieldAfterMs) this.yieldCore()
      nowMs = performance.now()
      if (nowMs - earlierMs > busyMs) this.#pausedUntilMs = nowMs + pauseMs
      this.#isPolling = nowMs - this.#lastRequestMs < windowMs
    }
    if (this.#isPolling) setImmediate(this.#poll)
  }
}
