import { isatty } from 'node:tty'
import type { MultiBar, SingleBar } from 'cli-progress'
import type { Progress } from '../../client/index.ts'
import { formatSize } from '../../shared/config/quantities.ts'
import { progressLine } from './progress-line.ts'

/** Returns the function that updates a progress bar with that label, or `undefined` if bars are not shown. */
export type Bars = (label: string) => ((progress: Progress) => void) | undefined

/** Work that finishes sooner than this shows no bar. */
const delayMs = 200

function describe({ phase, doneBytes, totalBytes }: Progress, bytesPerSecond: number): string {
  if (phase === 'waiting') return phase
  const total = totalBytes > 0 ? ` of ${formatSize(totalBytes)}` : ''
  return `${phase} ${formatSize(doneBytes)}${total}${bytesPerSecond > 0 ? `, ${formatSize(bytesPerSecond)}/s` : ''}`
}

const format = (_options: unknown, _params: unknown, state: Parameters<typeof progressLine>[0]): string =>
  progressLine(state, process.stderr.columns || 80)

/** Shows progress on standard error while `work` runs, if that is a terminal, and wipes it afterwards. */
export async function withProgress<T>(work: (bars: Bars) => Promise<T>): Promise<T> {
  if (!isatty(2)) return work(() => undefined)
  const { MultiBar } = await import('cli-progress')
  const showFromMs = performance.now() + delayMs
  let display: MultiBar | undefined
  let over = false
  const bars: Bars = (label) => {
    let textColumns = 0
    let bar: SingleBar | undefined
    let start: (Progress & { atMs: number }) | undefined
    return (progress) => {
      const atMs = performance.now()
      if (start?.phase !== progress.phase) start = { ...progress, atMs }
      if (over || atMs < showFromMs) return
      // With `linewrap` the library truncates long lines instead of changing the terminal's modes, so Ctrl-C leaves the
      // terminal as it was.
      const options = { format, clearOnComplete: true, linewrap: true, fps: 10 }
      display ??= new MultiBar(options)
      const text = describe(progress, ((progress.doneBytes - start.doneBytes) * 1000) / (atMs - start.atMs))
      const fraction = progress.totalBytes > 0 ? progress.doneBytes / progress.totalBytes : 0
      const state = { label, fraction, text, textColumns: (textColumns = Math.max(textColumns, text.length)) }
      bar ??= display.create(1, 0, state)
      bar.update(fraction, state)
    }
  }
  try {
    return await work(bars)
  } finally {
    over = true
    display?.stop()
  }
}
