import { pauses } from './running-time.ts'

/** The longest delay that `setTimeout` accepts. Node fires a timer with a longer delay at once. */
const longestTimerMs = 2 ** 31 - 1

/**
 * A deadline on time without progress. It calls back when `timeoutMs` passes without a `reset`. A pause of this process
 * does not count.
 */
export class Watchdog {
  readonly #timer: NodeJS.Timeout
  /** Makes up for a pause, after `#timer` has fired. */
  #extension: NodeJS.Timeout | undefined
  #startMs = performance.now()
  #pausedMs = pauses.totalMs(this.#startMs)
  #suspensions = 0
  #stopped = false
  #isUnrefd = false

  constructor(
    private readonly timeoutMs: number,
    private readonly onTimeout: () => void,
  ) {
    this.#timer = setTimeout(() => this.#expire(), Math.min(timeoutMs, longestTimerMs))
  }

  /** Lets the process exit while this deadline runs. */
  unref(): this {
    this.#isUnrefd = true
    this.#timer.unref()
    return this
  }

  reset(): void {
    if (this.#stopped) return
    clearTimeout(this.#extension)
    this.#pausedMs = pauses.totalMs((this.#startMs = performance.now()))
    this.#timer.refresh()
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
    clearTimeout(this.#extension)
  }

  #expire(): void {
    const nowMs = performance.now()
    const pausedMs = pauses.totalMs(nowMs) - this.#pausedMs
    const leftMs = this.#startMs + pausedMs + this.timeoutMs - nowMs
    if (pausedMs > 0 && leftMs > 0) {
      this.#extension = setTimeout(() => this.#expire(), Math.min(leftMs, longestTimerMs))
      if (this.#isUnrefd) this.#extension.unref()
    } else if (this.#suspensions === 0) {
      this.onTimeout()
    }
  }
}
