/** What a checkout can do with the files in the agent's cache: see them, write to them and link to them. */
import { accessSync, constants, statSync, symlinkSync } from 'node:fs'
import { causeOf, PeercacheError, systemCode } from '../../shared/base/errors.ts'
import type { FileCalls } from '../../shared/io/file-calls.ts'
import type { CacheDirectory } from '../../shared/socket/local-api.ts'

export type LinkMethod = 'auto' | 'hard' | 'symlink' | 'copy'

export function makesLinks(method: LinkMethod): boolean {
  return method === 'hard' || method === 'symlink'
}

/**
 * Returns the uid that owns the cache, as this process's user namespace sees it. Returns `undefined` if this process
 * cannot see that same directory.
 */
function ownerOf({ path, dev, ino }: CacheDirectory): number | undefined {
  try {
    const stats = statSync(path)
    return stats.dev === dev && stats.ino === ino ? stats.uid : undefined
  } catch {
    return undefined
  }
}

export function isVisible(cache: CacheDirectory): boolean {
  return ownerOf(cache) !== undefined
}

/** Whether this process cannot write to the cache's files: it is neither their owner nor root, or cannot see them. */
export function isForeignTo(cache: CacheDirectory): boolean {
  const owner = ownerOf(cache)
  return owner === undefined || ![0, owner].includes(process.getuid?.() ?? 0)
}

function cannotLink(cause: string): PeercacheError {
  return new PeercacheError('failed', `cannot link to the agent's cache: ${cause}; use --link auto`)
}

/**
 * Whether this process could read a cached file through a link, and run it if `mode` says so. Making the link shows neither:
 * the file may be for its owner only, be in a directory that is closed to others, or be on a `noexec` file system.
 */
function isUsable(source: string, mode: number): boolean {
  try {
    accessSync(source, constants.R_OK | (mode & 0o100 ? constants.X_OK : 0))
    return true
  } catch {
    return false
  }
}

/** Makes hard or symbolic links to the cache's files. The constructor throws if this process cannot see them. */
export class CacheLinker {
  readonly #makeLink: (source: string, path: string) => void
  /** A hard link to a file of this user's own needs no check with `isUsable`. */
  readonly #isSureToWork: boolean

  constructor(cache: CacheDirectory, method: LinkMethod, calls: FileCalls) {
    if (!isVisible(cache)) throw cannotLink(`${cache.path} cannot be seen from here`)
    this.#makeLink = method === 'symlink' ? symlinkSync : calls.link
    this.#isSureToWork = method === 'hard' && !isForeignTo(cache)
  }

  /** Links `path` to a cached file of that mode. Returns false if this file cannot be linked to, and throws if none can. */
  link(source: string, path: string, mode: number): boolean {
    if (!this.#isSureToWork && !isUsable(source, mode)) return false
    try {
      this.#makeLink(source, path)
      return true
    } catch (error) {
      const code = systemCode(error) ?? ''
      // The cached file has reached the maximum number of hard links, or has just been weeded.
      if (code === 'EMLINK' || code === 'ENOENT') return false
      if (!['EXDEV', 'EPERM', 'EACCES', 'ENOTSUP', 'ENOSYS'].includes(code)) throw error
      throw cannotLink(code === 'EXDEV' ? 'it is on another file system' : causeOf(error))
    }
  }
}
