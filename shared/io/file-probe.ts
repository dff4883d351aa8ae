/** What the kernel knows of a file that its size and time do not show. These calls block, for a few microseconds. */
import { closeSync, openSync } from 'node:fs'
import { systemCode } from '../base/errors.ts'
import type { Libc } from './libc.ts'

const [F_SETSIG, F_SETLEASE, F_RDLCK, SIGURG, SYNC_FILE_RANGE_WAIT_BEFORE] = [10, 1024, 0, 23, 1]

/** `unknown`: it cannot be opened, or its file system cannot say. */
export type Probed = 'quiet' | 'open for writing' | 'writeback failed' | 'unknown'

export type FileProbe = (path: string, checks: { writers: boolean; writeback: boolean }) => Probed

/**
 * `writers` looks for a process that has the file open for writing, or mapped so: writes to a mapping raise no inotify
 * event, and on tmpfs do not change the file's time. `writeback` looks for pages that the kernel could not write, which
 * it will drop. That is reported once, so the caller must act on it.
 */
export function probeFile(libc: Libc, path: string, checks: { writers: boolean; writeback: boolean }): Probed {
  let fd: number | undefined
  try {
    fd = openSync(path, 'r')
    if (checks.writeback) libc.syncFileRange(fd, 0, 0, SYNC_FILE_RANGE_WAIT_BEFORE)
    if (checks.writers) {
      // A writer who comes before the close breaks the lease with a signal. This one is ignored, where SIGIO would kill.
      libc.fcntl(fd, F_SETSIG, SIGURG)
      libc.fcntl(fd, F_SETLEASE, F_RDLCK)
    }
    return 'quiet'
  } catch (error) {
    const code = systemCode(error) ?? ''
    if (code === 'EAGAIN') return 'open for writing'
    return ['EIO', 'ENOSPC', 'EDQUOT'].includes(code) ? 'writeback failed' : 'unknown'
  } finally {
    if (fd !== undefined) closeSync(fd)
  }
}
