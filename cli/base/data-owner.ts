import { statSync } from 'node:fs'

/**
 * If root runs a command on a data directory that is another user's, the process becomes that user. The files that it makes
 * would otherwise be root's, and the daemon could not open them.
 */
export function actAsOwnerOf(data: string): void {
  const stats = statSync(data, { throwIfNoEntry: false })
  if (process.geteuid?.() !== 0 || !stats || stats.uid === 0) return
  process.setgroups?.([])
  process.setgid?.(stats.gid)
  process.setuid?.(stats.uid)
}
