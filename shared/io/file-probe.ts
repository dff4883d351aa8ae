/**
 * Asks the kernel about states of a file that its size and time do not show. The calls block for a few microseconds.
 */
import { systemCode } from '../base/errors.ts'
import { limits } from '../base/limits.ts'
import { quickFileCalls } from './file-calls.ts'
import type { Libc } from './libc.ts'

const [F_SETSIG, F_SETLEASE, F_RDLCK, SIGURG, SYNC_FILE_RANGE_WAIT_BEFORE] = [10, 1024, 0, 23, 1]

/**
 * `quiet` means that the checks found nothing. `unknown` means that the file cannot be opened, or that its file system
 * does not support a check.
 */
export type Probed = 'quiet' | 'open for writing' | 'writeback failed' | 'unknown'

export type FileProbe = (path: string, checks: { writers: boolean; writeback: boolean }) => Probed

/**
 * Runs the chosen checks on a file.
 *
 * `writers` looks for a process that has the file open or mapped for writing. Writes to a mapping raise no inotify
 * event, and on tmpfs they do not change the file's time.
 *
 * `writeback` looks for pages that the kernel failed to write and will discard. The kernel reports that only once, so
 * the caller must act on it.
 */
export function probeFile(libc: Libc, path: string, checks: { writers: boolean; writeback: boolean }): Probed {
  const calls = quickFileCalls()
  let fd: number | undefined
  try {
    fd = calls.openToRead(path)
    // The kernel reports a failure anywhere in the file, but waits only for the writes under way in the range. So the
    // range starts past the end of any blob, or this thread would stop for as long as the disk is busy.
    if (checks.writeback) libc.syncFileRange(fd, limits.maxBlobBytes, 0, SYNC_FILE_RANGE_WAIT_BEFORE)
    if (checks.writers) {
      // A read lease is refused while the file has a writer. A writer that arrives before the close breaks the lease,
      // which sends us a signal. SIGURG is ignored by default, whereas the usual SIGIO would kill the process.
      libc.fcntl(fd, F_SETSIG, SIGURG)
      libc.fcntl(fd, F_SETLEASE, F_RDLCK)
    }
    return 'quiet'
  } catch (error) {
    const code = systemCode(error) ?? ''
    if (code === 'EAGAIN') return 'open for writing'
    return ['EIO', 'ENOSPC', 'EDQUOT'].includes(code) ? 'writeback failed' : 'unknown'
  } finally {
    if (fd !== undefined) calls.close(fd)
  }
}
