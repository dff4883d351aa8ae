/**
 * Adjusts how far a daemon's heap may grow between full garbage collections. V8's default is wrong at both ends. It lets
 * a large heap, with millions of holders, grow to four times its size. With a small heap, it counts every socket buffer
 * against a limit of a few megabytes, and spends a third of a transfer's CPU on collecting.
 */
import { getHeapStatistics, setFlagsFromString } from 'node:v8'
import { MiB } from '../base/limits.ts'

/**
 * How far a heap of less than each size may grow. There are few steps, because each change of a flag makes the next worker
 * thread compile Node's own modules again, which doubles the time that it takes to start.
 */
const growth = [
  { belowBytes: 28 * MiB, percent: 200 },
  { belowBytes: 48 * MiB, percent: 100 },
  { belowBytes: 80 * MiB, percent: 50 },
]
const intervalMs = 1000

let adjust: ((addedBytes: number) => void) | undefined

/** Starts the adjusting. `largeHeapPercent` is how far a heap that is beyond the steps may grow. */
export function tuneHeapGrowth(largeHeapPercent: number): void {
  let percent = 0
  adjust = (addedBytes) => {
    const usedBytes = getHeapStatistics().used_heap_size + addedBytes
    const wanted = growth.find(({ belowBytes }) => usedBytes < belowBytes)?.percent ?? largeHeapPercent
    if (wanted !== percent) setFlagsFromString(`--heap-growing-percent=${(percent = wanted)}`)
  }
  adjust(0)
  setInterval(adjust, intervalMs, 0).unref()
}

/** Call it before work that makes a small heap a large one in one step, which would leave no time for an adjustment. */
export function expectLargeHeap(): void {
  adjust?.(Infinity)
}
