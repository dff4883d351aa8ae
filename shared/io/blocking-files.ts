import type { Disk } from './disk.ts'
import { quickFileCalls } from './file-calls.ts'

export type BlockingFiles = Pick<Disk, 'openSync' | 'statSync'>

/** The part of the real disk that reads files with blocking calls. A worker thread needs no more of it. */
export const blockingFiles: BlockingFiles = {
  openSync(path) {
    const calls = quickFileCalls()
    const fd = calls.openToRead(path)
    return { read: (position, into) => calls.read(fd, into, position), close: () => calls.close(fd) }
  },
  statSync: (path) => quickFileCalls().stat(path),
}
