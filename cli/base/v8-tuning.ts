import { getHeapStatistics, setFlagsFromString } from 'node:v8'
import { MiB } from '../../shared/base/limits.ts'

/**
 * How far a heap of less than each size may grow. There are few steps, because each change of a flag makes the next worker
 * thread compile Node's own modules again, which doubles the time that it takes to start.
 */
const growth = [
  { belowBytes: 28 * MiB, percent: 200 },
  { belowBytes: 48 * MiB, percent: 100 },
  { belowBytes: 80 * MiB, percent: 50 },
]
/** An agent shares its host with builds, so a large heap of its own may grow least. */
const largeHeapPercent = { agent: 10, tracker: 25 }
const intervalMs = 1000

type Daemon = keyof typeof largeHeapPercent

/**
 * Keeps adjusting how far a daemon's heap may grow between full garbage collections. V8's default is wrong at both
 * ends. It lets a large heap, with millions of holders, grow to four times its size. With a small heap, it counts every
 * socket buffer against a limit of a few megabytes, and spends a third of a transfer's CPU on collecting.
 */
function tuneHeapGrowth(daemon: Daemon): void {
  let percent = 0
  const adjust = (): void => {
    const usedBytes = getHeapStatistics().used_heap_size
    const wanted = growth.find(({ belowBytes }) => usedBytes < belowBytes)?.percent ?? largeHeapPercent[daemon]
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
