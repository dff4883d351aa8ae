import { getHeapStatistics, setFlagsFromString } from 'node:v8'
import { MiB } from '../../shared/base/limits.ts'

const headroom = { leastBytes: 40 * MiB, leastShare: 0.25 }
const intervalMs = 1000

/**
 * Says how far a daemon's heap may grow between full collections. Left alone, V8 lets a heap of millions of holders
 * grow to four times its size; and it counts each buffer from a socket against a small heap's few megabytes, and so
 * spends a third of a transfer's CPU on collecting.
 */
export function tuneHeapGrowth(): void {
  let percent = 0
  const adjust = (): void => {
    const share = Math.max(headroom.leastShare, headroom.leastBytes / getHeapStatistics().used_heap_size)
    const wanted = Math.round(share * 4) * 25
    if (wanted !== percent) setFlagsFromString(`--heap-growing-percent=${(percent = wanted)}`)
  }
  adjust()
  setInterval(adjust, intervalMs).unref()
}
