import { setFlagsFromString } from 'node:v8'
import { tuneHeapGrowth } from '../../shared/io/heap-growth.ts'

/** An agent shares its host with builds, so a large heap of its own may grow least. */
const largeHeapPercent = { agent: 10, tracker: 25 }

/** Sets V8's flags for a daemon. Call it before the daemon's modules are loaded. */
export function tuneV8(daemon: keyof typeof largeHeapPercent): void {
  tuneHeapGrowth(largeHeapPercent[daemon])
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
