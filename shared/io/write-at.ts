import { limits } from '../base/limits.ts'
import { type FileCalls, nodeFileCalls } from './file-calls.ts'

/**
 * Writes all the bytes, and returns their length. It makes short calls, because Linux gives a long write large pages,
 * which a virtual machine has mostly handed back to its host and is slow to get again.
 */
export function writeAtSync(fd: number, position: number, bytes: Uint8Array, calls: FileCalls = nodeFileCalls): number {
  const { length } = bytes
  for (let at = 0; at < length;) {
    const rest = at === 0 ? bytes : bytes.subarray(at)
    at += calls.write(fd, rest, Math.min(length - at, 2 * limits.averageBlockBytes - 1), position + at)
  }
  return length
}
