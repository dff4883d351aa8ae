import { cpus } from 'node:os'

const load = { atMs: -Infinity, idleMs: 0, spare: true }

/** Returns whether half a core has been idle recently. The host's own work, such as a build, takes priority. */
export function hostHasSpareCpu(): boolean {
  const atMs = performance.now()
  if (atMs - load.atMs < 1000) return load.spare
  const idleMs = cpus().reduce((sum, { times }) => sum + times.idle, 0)
  Object.assign(load, { atMs, idleMs, spare: load.atMs < 0 || idleMs - load.idleMs > (atMs - load.atMs) / 2 })
  return load.spare
}
