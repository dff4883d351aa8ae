import { isUtf8 } from 'node:buffer'
import { type BigIntStats, type Dirent, lstatSync, readdirSync, readlinkSync } from 'node:fs'
import { join } from 'node:path'
import { periodicYield } from '../../shared/async/concurrency.ts'
import { explain, PeercacheError } from '../../shared/base/errors.ts'
import { limits } from '../../shared/base/limits.ts'
import { formatSize } from '../../shared/config/quantities.ts'
import type { ListedLink } from '../../shared/model/manifest.ts'

export interface FoundFile {
  /** `path` is relative to the tree's root. `fullPath` starts with the directory that the caller gave. */
  path: string
  fullPath: string
  size: number
  mode: number
  /** When its inode last changed. */
  changedNs: bigint
  /**
   * A value that differs after any change to the file. It includes the inode's change time, which unlike the
   * modification time cannot be set back.
   */
  stamp: string
  /** Set once a read has found that the change time, and nothing else, is no longer the stamp's. */
  isTouched: boolean
}

export interface Walked {
  files: FoundFile[]
  links: ListedLink[]
  directories: Set<string>
  emptyDirectories: string[]
}

/** Returns a stamp without its change time, which a new hard link changes too. */
export function withoutChangeTime(stamp: string): string {
  return stamp.slice(0, stamp.lastIndexOf(':'))
}

export function stampOf({ dev, ino, size, mtimeNs, ctimeNs }: BigIntStats): string {
  return `${dev}:${ino}:${size}:${mtimeNs}:${ctimeNs}`
}

function textOf(bytes: Buffer, what: string): string {
  const text = bytes.toString()
  if (text.includes('\ufffd') && !isUtf8(bytes))
    throw new Error(`${what} is not UTF-8, and a tree's must be; rename it, or --exclude it`)
  return text
}

/** The names are bytes if one of them may not be UTF-8, and otherwise text, which is quicker. */
function entriesIn(directory: string): Dirent<Buffer | string>[] {
  const entries = readdirSync(directory, { withFileTypes: true })
  const isText = entries.every(({ name }) => !name.includes('\ufffd'))
  return isText ? entries : readdirSync(directory, { encoding: 'buffer', withFileTypes: true })
}

/**
 * Lists everything under a directory, without following symbolic links. The path that `isExcluded` gets for a directory
 * ends in a slash.
 */
export async function walk(
  top: string,
  isExcluded: (path: string) => boolean,
  signal: AbortSignal | undefined,
): Promise<Walked> {
  const walked: Walked = { files: [], links: [], directories: new Set(['']), emptyDirectories: [] }
  const yieldIfDue = periodicYield()
  const prefix = join(top, 'x').slice(0, -1)
  /** Adds one directory entry to the result. Returns false if the entry is excluded. */
  const visit = (path: string, name: Buffer | string, isDirectory: boolean): boolean => {
    if (isExcluded(isDirectory ? `${path}/` : path)) return false
    const fullPath = prefix + path
    if (typeof name !== 'string') textOf(name, 'its name')
    const stats = lstatSync(fullPath, { bigint: true })
    if (stats.isDirectory()) walked.directories.add(path)
    else if (stats.isSymbolicLink())
      walked.links.push({ path, target: textOf(readlinkSync(fullPath, 'buffer'), 'its target') })
    else if (!stats.isFile()) throw new Error('it is no file, link or directory; --exclude it')
    else if (stats.size > limits.maxBlobBytes) throw new Error(`it is over ${formatSize(limits.maxBlobBytes)}`)
    else
      walked.files.push({
        path,
        fullPath,
        size: Number(stats.size),
        mode: Number(stats.mode) & 0o777,
        changedNs: stats.ctimeNs,
        stamp: stampOf(stats),
        isTouched: false,
      })
    return true
  }
  // Iterating over a Set also visits the items that are added meanwhile, so the set serves as the work queue.
  for (const directory of walked.directories) {
    let [path, isEmpty] = [directory, true]
    try {
      for (const entry of entriesIn(join(top, directory))) {
        path = directory === '' ? entry.name.toString() : `${directory}/${entry.name.toString()}`
        if (visit(path, entry.name, entry.isDirectory())) isEmpty = false
        if (walked.files.length + walked.links.length + walked.directories.size > limits.maxTreeEntries + 1) {
          throw new PeercacheError(
            'invalid',
            `${top} has more than ${limits.maxTreeEntries} entries, which is the most for a tree`,
          )
        }
        const yielding = yieldIfDue()
        if (yielding) await yielding
        if (signal?.aborted) break
      }
    } catch (error) {
      throw explain(error, `cannot archive ${join(top, path)}`)
    }
    signal?.throwIfAborted()
    if (isEmpty && directory !== '') walked.emptyDirectories.push(directory)
  }
  return walked
}
