import { statSync } from 'node:fs'
import { join } from 'node:path'

/**
 * If root runs a command on the data directory of a daemon that runs as another user, the process becomes that user.
 * The files that it makes would otherwise be root's, and the daemon could not open them.
 */
export async function actAsOwnerOf(data: string): Promise<void> {
  const stats = statSync(join(data, 'format'), { throwIfNoEntry: false })
  if (process.geteuid?.() !== 0 || !stats || stats.uid === 0) return
  // That user may not be able to read root's copy of the package.
  await Promise.all([import('level'), import('../../shared/io/zstd.ts').then(({ loadZstd }) => loadZstd())])
  process.setgroups?.([])
  process.setgid?.(stats.gid)
  process.setuid?.(stats.uid)
}
