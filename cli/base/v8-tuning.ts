import { getHeapStatistics, setFlagsFromString } from 'node:v8'
import { MiB } from '../../shared/base/limits.ts'

/** A small heap may grow by `bytes`. An agent shares its host with builds, so a large one of its own may grow least. */
const headroom = { bytes: 40 * MiB, largeHeapBytes: 80 * MiB, largeShare: { agent: 0.1, tracker: 0.25 } }
const intervalMs = 1000

type Daemon = keyof typeof headroom.largeShare

/**
 * Keeps adjusting how far a daemon's heap may grow between full garbage collections. V8's default is wrong at both
 * ends. It lets a large heap, with millions of holders, grow to four times its size. With a small heap, it counts every
 * socket buffer against a limit of a few megabytes, and spends a third of a transfer's CPU on collecting.
 */
function tuneHeapGrowth(daemon: Daemon): void {
  let percent = 0
  const adjust = (): void => {
    const usedBytes = getHeapStatistics().used_heap_size
    const share = Math.round((4 * headroom.bytes) / usedBytes) / 4
    const wanted = 100 * (usedBytes < headroom.largeHeapBytes ? share : headroom.largeShare[daemon])
    if (wanted !== percent) setFlagsFromString(`--heap-growing-percent=${(percent = wanted)}`)
  }
  adjust()
  setInterval(adjust, intervalMs).unref()
}

/** Sets V8's flags for a daemon. Call it before the daemon's modules are loaded. */
export function tuneV8(daemon: Daemon): void {
  tuneHeapGrowth(daemon)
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
