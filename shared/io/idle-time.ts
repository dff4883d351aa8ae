/** Returns how long this thread's event loop has had nothing to do so far. */
export function idleMs(): number {
  return performance.eventLoopUtilization().idle
}
