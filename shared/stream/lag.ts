import { limits } from '../base/limits.ts'

/**
 * The receiver lags if, over `ticks` ticks, it has taken less than `share` of what its sender has received. A short span
 * catches a very slow link soon, and a long one catches a slightly slow link without mistaking a hiccup for it.
 */
const thresholds = [
  { ticks: 3, share: 0.35 },
  { ticks: 10, share: 0.75 },
]
/** Over fewer blocks than this, their different lengths say more than the link does. */
const leastBlocks = 6
/**
 * What a herd gets by turning into a mesh: about how long that takes, and the most blocks that an agent then receives. It
 * needs a whole core for the higher rate.
 */
const mesh = { startMs: 2000, blocksPerMs: { idleHost: 0.5, busyHost: 0.125 } }

/**
 * Tells whether a relay should cut its receiver off, because that takes blocks more slowly than they arrive, and holds
 * everyone after it in the chain to its pace. It does no I/O and reads no clock.
 */
export class LagDetector {
  readonly #samples: { received: number; sent: number }[] = []

  constructor(
    private readonly blockCount: number,
    private readonly hostHasSpareCpu: () => boolean,
  ) {}

  /** Call it on every tick, with the blocks that have been received and sent so far. */
  isLagging(received: number, sent: number): boolean {
    this.#samples.unshift({ received, sent })
    this.#samples.splice(Math.max(...thresholds.map(({ ticks }) => ticks)) + 1)
    const isSlow = thresholds.some(({ ticks, share }) => {
      const earlier = this.#samples[ticks]
      const arrived = earlier ? received - earlier.received : 0
      return earlier !== undefined && arrived >= leastBlocks && sent - earlier.sent < share * arrived
    })
    return isSlow && this.#isMeshQuicker(received, sent)
  }

  /** Whether a mesh would finish sooner. The rates are in blocks a millisecond, over all the samples. */
  #isMeshQuicker(received: number, sent: number): boolean {
    const [oldest = { received, sent }, spanMs] = [
      this.#samples.at(-1),
      (this.#samples.length - 1) * limits.streamTickMs,
    ]
    const [arrivingRate, sendingRate] = [(received - oldest.received) / spanMs, (sent - oldest.sent) / spanMs]
    const meshRate = Math.min(arrivingRate, mesh.blocksPerMs[this.hostHasSpareCpu() ? 'idleHost' : 'busyHost'])
    // A receiver may only be short of CPU for a moment. So it may first fall behind by as many blocks as the change would
    // cost, which is fewer if the mesh would have an easy load.
    const changeMs = mesh.startMs * Math.min(1, arrivingRate / mesh.blocksPerMs.idleHost)
    const left = this.blockCount - sent
    return received - sent >= arrivingRate * changeMs && mesh.startMs + left / meshRate < left / sendingRate
  }
}
