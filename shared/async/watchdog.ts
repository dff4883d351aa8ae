/** Node fires a longer timer at once. */
const longestTimerMs = 2 ** 31 - 1

/** A deadline measured as time without progress. */
export class Watchdog {
  readonly #timer: NodeJS.Timeout
  #excused = 0
  #stopped = false

  constructor(timeoutMs: number, bark: () => void) {
    this.#timer = setTimeout(
      () => {
        if (this.#excused === 0) bark()
      },
      Math.min(timeoutMs, longestTimerMs),
    )
  }

  reset(): void {
    if (!this.#stopped) this.#timer.refresh()
  }

  /** Time spent in this wait is someone else's, and does not count. */
  async suspendDuring<T>(wait: Promise<T>): Promise<T> {
    this.#excused++
    try {
      return await wait
    } finally {
      this.#excused--
      this.reset()
    }
  }

  stop(): void {
    this.#stopped = true
    clearTimeout(this.#timer)
  }
}
