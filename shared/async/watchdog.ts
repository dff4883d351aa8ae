/** The longest delay that `setTimeout` accepts. Node fires a timer with a longer delay at once. */
const longestTimerMs = 2 ** 31 - 1

/** A deadline on time without progress. It calls back when `timeoutMs` passes without a `reset`. */
export class Watchdog {
  readonly #timer: NodeJS.Timeout
  #suspensions = 0
  #stopped = false

  constructor(timeoutMs: number, onTimeout: () => void) {
    this.#timer = setTimeout(
      () => {
        if (this.#suspensions === 0) onTimeout()
      },
      Math.min(timeoutMs, longestTimerMs),
    )
  }

  reset(): void {
    if (!this.#stopped) this.#timer.refresh()
  }

  /** Suspends the deadline until `wait` settles, and then restarts it. Use it for a delay that another party causes. */
  async suspendDuring<T>(wait: Promise<T>): Promise<T> {
    this.#suspensions++
    try {
      return await wait
    } finally {
      this.#suspensions--
      this.reset()
    }
  }

  stop(): void {
    this.#stopped = true
    clearTimeout(this.#timer)
  }
}
