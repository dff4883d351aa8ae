import { type BigIntStats, lstatSync, readdirSync, readlinkSync } from 'node:fs'
import { join } from 'node:path'
import { periodicYield } from '../../shared/async/concurrency.ts'
import { explain, PeercacheError } from '../../shared/base/errors.ts'
import { limits } from '../../shared/base/limits.ts'
import { formatSize } from '../../shared/config/quantities.ts'
import type { ListedLink } from '../../shared/model/manifest.ts'

export interface FoundFile {
  /** Inside the tree, and as the caller would write it. */
  path: string
  fullPath: string
  size: number
  mode: number
  /** When its inode last changed. */
  changedNs: bigint
  /** Differs after any change: unlike the modification time, the change time cannot be set back. */
  stamp: string
}

export interface Walked {
  files: FoundFile[]
  links: ListedLink[]
  directories: Set<string>
  emptyDirectories: string[]
}

export function stampOf({ dev, ino, size, mtimeNs, ctimeNs }: BigIntStats): string {
  return `${dev}:${ino}:${size}:${mtimeNs}:${ctimeNs}`
}

function textOf(bytes: Buffer, what: string): string {
  const text = bytes.toString()
  if (text.includes('\ufffd') && !Buffer.from(text).equals(bytes))
    throw new Error(`${what} is not UTF-8, and a tree's must be; rename it, or --exclude it`)
  return text
}

/** All that is under a directory. No link is followed. A directory's path ends in a slash when `isExcluded` is asked. */
export async function walk(
  top: string,
  isExcluded: (path: string) => boolean,
  signal: AbortSignal | undefined,
): Promise<Walked> {
  const walked: Walked = { files: [], links: [], directories: new Set(['']), emptyDirectories: [] }
  const yieldIfDue = periodicYield()
  /** Returns whether it is part of the tree. */
  const visit = (path: string, name: Buffer, isDirectory: boolean): boolean => {
    if (isExcluded(isDirectory ? `${path}/` : path)) return false
    const fullPath = join(top, path)
    textOf(name, 'its name')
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
      })
    return true
  }
  // A set is also gone through in the order added, which makes it the list of work.
  for (const directory of walked.directories) {
    let [path, isEmpty] = [directory, true]
    try {
      for (const entry of readdirSync(join(top, directory), { encoding: 'buffer', withFileTypes: true })) {
        path = directory === '' ? entry.name.toString() : `${directory}/${entry.name.toString()}`
        if (visit(path, entry.name, entry.isDirectory())) isEmpty = false
        if (walked.files.length + walked.links.length + walked.directories.size > limits.maxTreeEntries + 1) {
          throw new PeercacheError(
            'invalid',
            `${top} has more than ${limits.maxTreeEntries} entries, which is the most for a tree`,
          )
        }
        await yieldIfDue()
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
