/**
 * Time as deadlines count it, which leaves out the pauses of this thread: Ctrl-Z, a frozen container or virtual machine,
 * or a host so loaded that the process gets no turn. The other side is not to blame for what was not done meanwhile.
 */

/** The clock is read at least this often, so that a gap of twice the length can only be a pause. */
const tickMs = 500

/** After a pause of `leastMs`, the other end may have closed a connection. This process finds that out within `aftermathMs`. */
const longPause = { leastMs: 10_000, aftermathMs: 10_000 }

let [lastReadMs, totalPausedMs, longPauseEndMs] = [performance.now(), 0, -Infinity]

export const pauses = {
  /** Returns how long this thread has been paused in all. The simulation, whose time jumps, replaces it. */
  totalMs(nowMs = performance.now()): number {
    if (nowMs - lastReadMs > 2 * tickMs) totalPausedMs += nowMs - lastReadMs - tickMs
    if (nowMs - lastReadMs >= longPause.leastMs) longPauseEndMs = nowMs
    lastReadMs = nowMs
    return totalPausedMs
  },
}

setInterval(() => pauses.totalMs(), tickMs).unref()

/** Like `performance.now`, but a pause advances it by half a second at most. */
export function runningMs(): number {
  const nowMs = performance.now()
  return nowMs - pauses.totalMs(nowMs)
}

/** Whether a connection that is lost now may have been closed only because this process was paused. */
export function wasJustPaused(): boolean {
  pauses.totalMs()
  return performance.now() - longPauseEndMs < longPause.aftermathMs
}
