/**
 * The receiver lags if, over `ticks` ticks, it has taken less than `share` of what its sender has received. A short span
 * catches a very slow link soon, and a long one catches a slightly slow link without mistaking a hiccup for it.
 */
const tests = [
  { ticks: 3, share: 0.35 },
  { ticks: 10, share: 0.75 },
]
/** Over fewer blocks than this, their different lengths say more than the link does. */
const leastBlocks = 6

/**
 * Tells whether a relay's receiver takes blocks more slowly than they arrive. Everyone after it in the chain would be
 * held to its pace. It does no I/O and reads no clock.
 */
export class LagDetector {
  readonly #samples: { received: number; sent: number }[] = []

  /** Call it on every tick, with the blocks that have been received and sent so far. */
  isLagging(received: number, sent: number): boolean {
    this.#samples.unshift({ received, sent })
    this.#samples.splice(Math.max(...tests.map(({ ticks }) => ticks)) + 1)
    return tests.some(({ ticks, share }) => {
      const earlier = this.#samples[ticks]
      const gained = earlier ? received - earlier.received : 0
      return earlier !== undefined && gained >= leastBlocks && sent - earlier.sent < share * gained
    })
  }
}
