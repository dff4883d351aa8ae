import { getHeapStatistics, setFlagsFromString } from 'node:v8'
import { MiB } from '../../shared/base/limits.ts'

const headroom = { leastBytes: 40 * MiB, leastShare: 0.25 }
const intervalMs = 1000

/**
 * Keeps adjusting how far a daemon's heap may grow between full garbage collections. V8's default is wrong at both
 * ends. It lets a large heap, with millions of holders, grow to four times its size. With a small heap, it counts every
 * socket buffer against a limit of a few megabytes, and spends a third of a transfer's CPU on collecting.
 */
function tuneHeapGrowth(): void {
  let percent = 0
  const adjust = (): void => {
    const share = Math.max(headroom.leastShare, headroom.leastBytes / getHeapStatistics().used_heap_size)
    const wanted = Math.round(share * 4) * 25
    if (wanted !== percent) setFlagsFromString(`--heap-growing-percent=${(percent = wanted)}`)
  }
  adjust()
  setInterval(adjust, intervalMs).unref()
}

/** Sets V8's flags for a daemon. Call it before the daemon's modules are loaded. */
export function tuneV8(): void {
  tuneHeapGrowth()
  // V8 shrinks a heap with several full collections once the script has been quiet for 8 s, as it is during a transfer.
  setFlagsFromString('--gc-memory-reducer-start-delay-ms=60000')
  optimiseLess()
}

/**
 * Node 20 optimises code that runs once for each block, and the compiling costs more than it saves. This sets ten times its
 * threshold. Later releases have a cheaper compiler for such code, and do not know the flag.
 */
export function optimiseLess(): void {
  if (process.versions.node.startsWith('20.')) setFlagsFromString('--interrupt-budget=675840')
}
