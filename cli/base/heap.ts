import { getHeapStatistics, setFlagsFromString } from 'node:v8'
import { MiB } from '../../shared/base/limits.ts'

const headroom = { leastBytes: 40 * MiB, leastShare: 0.25 }
const intervalMs = 1000

/**
 * Keeps adjusting how far a daemon's heap may grow between full garbage collections. V8's default is wrong at both
 * ends. It lets a large heap, with millions of holders, grow to four times its size. With a small heap, it counts every
 * socket buffer against a limit of a few megabytes, and spends a third of a transfer's CPU on collecting.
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
