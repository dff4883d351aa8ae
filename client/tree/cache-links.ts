import { accessSync, constants, symlinkSync } from 'node:fs'
import { causeOf, PeercacheError, systemCode } from '../../shared/base/errors.ts'
import type { FileCalls } from '../../shared/io/file-calls.ts'

export function cannotLink(cause: string): PeercacheError {
  return new PeercacheError('failed', `cannot link to the agent's cache: ${cause}; use --link auto`)
}

/**
 * Whether this process could read a cached file through a link, and run it if `mode` says so. Making the link shows neither:
 * the file may be for its owner only, be in a directory that is closed to others, or be on a `noexec` file system.
 */
export function isUsable(source: string, mode: number): boolean {
  try {
    accessSync(source, constants.R_OK | (mode & 0o100 ? constants.X_OK : 0))
    return true
  } catch {
    return false
  }
}

/** Links `path` to a file in the cache. Returns false if this one file cannot be linked to, and throws if none can. */
export function linkToCache(calls: FileCalls, source: string, path: string, isSymbolic: boolean): boolean {
  try {
    ;(isSymbolic ? symlinkSync : calls.link)(source, path)
    return true
  } catch (error) {
    const code = systemCode(error) ?? ''
    // The cached file has reached the maximum number of hard links, or has just been weeded.
    if (code === 'EMLINK' || code === 'ENOENT') return false
    if (!['EXDEV', 'EPERM', 'EACCES', 'ENOTSUP', 'ENOSYS'].includes(code)) throw error
    throw cannotLink(code === 'EXDEV' ? 'it is on another file system' : causeOf(error))
  }
}
