import { cpus } from 'node:os'

/** The load is measured over this long. A measurement that covers a long pause says little, and is soon repeated. */
const [spanMs, afterPauseMs] = [1000, 100]

const load = { atMs: -Infinity, untilMs: -Infinity, idleMs: 0, spare: true }

/** Returns whether half a core has been idle recently. The host's own work, such as a build, takes priority. */
export function hostHasSpareCpu(): boolean {
  const atMs = performance.now()
  if (atMs < load.untilMs) return load.spare
  const [idleMs, sinceMs] = [cpus().reduce((sum, { times }) => sum + times.idle, 0), atMs - load.atMs]
  const untilMs = atMs + (sinceMs > 2 * spanMs ? afterPauseMs : spanMs)
  Object.assign(load, { atMs, untilMs, idleMs, spare: load.atMs < 0 || idleMs - load.idleMs > sinceMs / 2 })
  return load.spare
}
