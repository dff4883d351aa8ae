import { lstat, readlink } from 'node:fs/promises'
import { dirname, isAbsolute, join, normalize, relative, sep } from 'node:path'
import { LRUCache } from 'lru-cache'
import { PeercacheError } from '../../shared/base/errors.ts'
import { limits } from '../../shared/base/limits.ts'
import { quote } from '../../shared/base/text.ts'
import type { OriginEntry } from '../../shared/model/record.ts'
import { parentOf } from '../../shared/model/tree.ts'
import { nothingIfAbsent, type OriginDirectory, realPathIn, stampOf } from './directory/files.ts'
import type { MountGuard } from './directory/mount-guard.ts'

/** A link's target as it is written, unless that would mean something else under a mount. */
async function targetOf(root: string, link: string): Promise<string | undefined> {
  const real = await realPathIn(root, link)
  if (real === undefined) return undefined
  const written = await readlink(join(root, link))
  const leaves = isAbsolute(written) || normalize(join(dirname(link), written)).split(sep)[0] === '..'
  return leaves ? relative(join(root, dirname(link)), real) || '.' : written
}

async function describeIn(root: string, directory: string, name: string): Promise<OriginEntry | undefined> {
  const path = join(directory, name)
  const stats = await lstat(join(root, path), { bigint: true }).catch(nothingIfAbsent)
  if (!stats) return undefined
  const common = {
    name,
    size: Number(stats.size),
    timeMs: Number(stats.mtimeMs),
    executable: (stats.mode & 0o111n) !== 0n,
  }
  if (stats.isDirectory()) return { ...common, kind: 'directory', stamp: '' }
  if (stats.isFile()) return { ...common, kind: 'file', stamp: stampOf(stats) }
  const target = stats.isSymbolicLink() ? await targetOf(root, path).catch(nothingIfAbsent) : undefined
  return target === undefined ? undefined : { ...common, kind: 'link', stamp: target }
}

/** The origin's names and attributes, for mounts. It reads no file, and shows nothing that is outside. */
export class OriginBrowser {
  /** The sorted names of directories that are being listed, so that each page need not read them all. */
  readonly #listings = new LRUCache<string, string[]>({
    maxSize: limits.maxDirectoryEntries + 1,
    sizeCalculation: ({ length }) => length + 1,
    ttl: limits.admissionMs,
  })

  constructor(
    private readonly directory: OriginDirectory,
    private readonly guard: MountGuard,
  ) {}

  /** `path` is empty for the top. */
  async entry(path: string): Promise<OriginEntry | undefined> {
    const parent = await this.directory.resolve(parentOf(path))
    const entry = parent === undefined ? undefined : await this.describe(parent, path.slice(path.lastIndexOf('/') + 1))
    if (!entry) await this.guard.confirmAbsence(path)
    return entry
  }

  /** A directory's real path from the top, and the page of its names that follows `after`. */
  async names(path: string, after: string): Promise<{ directory: string; names: string[]; more: boolean }> {
    const directory = await this.directory.resolve(path)
    await (directory === undefined ? this.guard.confirmAbsence(path) : this.guard.requireMounted(directory))
    const all =
      directory === undefined
        ? undefined
        : ((after === '' ? undefined : this.#listings.get(directory)) ??
          (await this.#read(directory).catch(nothingIfAbsent)))
    if (directory === undefined || !all)
      throw new PeercacheError('not-found', `the origin has no directory ${quote(path)}`)
    let first = 0
    for (let end = all.length; first < end;) {
      const middle = (first + end) >>> 1
      if ((all[middle] ?? '') <= after) first = middle + 1
      else end = middle
    }
    const names = all.slice(first, first + limits.listingPage)
    const more = first + names.length < all.length
    if (more) this.#listings.set(directory, all)
    return { directory, names, more }
  }

  /** `undefined` for what is not there, for a link that leads nowhere or outside, and for a device or the like. */
  describe(directory: string, name: string): Promise<OriginEntry | undefined> {
    return this.directory.run(directory || name, (root) => describeIn(root, directory, name))
  }

  async #read(directory: string): Promise<string[]> {
    const names: string[] = []
    for await (const { name } of this.directory.entries(directory)) {
      if (names.push(name) > limits.maxDirectoryEntries)
        throw new PeercacheError('failed', `a directory with over ${limits.maxDirectoryEntries} entries is not listed`)
    }
    return names.sort()
  }
}
