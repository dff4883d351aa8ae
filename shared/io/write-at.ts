import { writeSync } from 'node:fs'
import { limits } from '../base/limits.ts'

/**
 * Writes all the bytes, and returns their length. It makes short calls, because Linux gives a long write large pages,
 * which a virtual machine has mostly handed back to its host and is slow to get again.
 */
export function writeAtSync(fd: number, position: number, bytes: Uint8Array): number {
  for (let at = 0; at < bytes.length;)
    at += writeSync(fd, bytes, at, Math.min(bytes.length - at, 2 * limits.averageBlockBytes - 1), position + at)
  return bytes.length
}
