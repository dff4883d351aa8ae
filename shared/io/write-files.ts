/**
 * Runs in a worker thread, where system calls may block. For many small files, blocking calls take a third of the CPU
 * that asynchronous ones do.
 */
import { closeSync, fchmodSync, fstatSync, mkdirSync, openSync, rmSync, writeSync } from 'node:fs'
import { dirname } from 'node:path'
import { systemCode } from '../base/errors.ts'
import { limits } from '../base/limits.ts'

const mode = 0o444

/** Creates a file and returns its descriptor. It never reuses an existing inode, which may have other hard links. */
function create(path: string): number {
  try {
    return openSync(path, 'wx', mode)
  } catch (error) {
    if (systemCode(error) === 'EEXIST') rmSync(path)
    else if (systemCode(error) === 'ENOENT') mkdirSync(dirname(path), { recursive: true })
    else throw error
    return openSync(path, 'wx', mode)
  }
}

/** Creates read-only files, all or none, and returns their modification times. */
export function writeFiles(files: { path: string; bytes: Buffer }[]): Float64Array {
  const timesMs = new Float64Array(files.length)
  try {
    for (const [position, { path, bytes }] of files.entries()) {
      const file = create(path)
      try {
        writeAtSync(file, 0, bytes)
        const stats = fstatSync(file)
        if ((stats.mode & 0o777) !== mode) fchmodSync(file, mode)
        timesMs[position] = stats.mtimeMs
      } finally {
        closeSync(file)
      }
    }
    return timesMs
  } catch (error) {
    for (const { path } of files) rmSync(path, { force: true })
    throw error
  }
}

/**
 * Writes all the bytes, and returns their length. It makes short calls, because Linux gives a long write large pages,
 * which a virtual machine has mostly handed back to its host and is slow to get again.
 */
export function writeAtSync(fd: number, position: number, bytes: Uint8Array): number {
  for (let at = 0; at < bytes.length;)
    at += writeSync(fd, bytes, at, Math.min(bytes.length - at, 2 * limits.averageBlockBytes - 1), position + at)
  return bytes.length
}
