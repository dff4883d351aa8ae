import { join, relative } from 'node:path'
import { LRUCache } from 'lru-cache'
import { PeercacheError } from '../../../shared/base/errors.ts'
import { parentOf } from '../../../shared/model/tree.ts'
import type { OriginIndex } from '../origin-index.ts'
import type { DirectoryRecord, DirectoryRecords } from './directory-records.ts'
import { ignoreUnresolvable, type OriginFiles } from './files.ts'

/** A directory is not the one whose files were indexed, so a file that is missing from it may still exist. */
export class OriginNotMounted extends PeercacheError {
  constructor(fullPath: string) {
    super(
      'unreachable',
      `the tracker's origin is not mounted: ${fullPath} has none of the files that it had; mount it, or if that is meant, make the directory anew and put a file in it`,
    )
  }
}

/** A directory as it is now. */
interface DirectoryStat {
  /** The absolute path on the tracker's host. */
  fullPath: string
  inode: string
  device: bigint
  changedMs: number
  /** 0 if the file system does not report creation times. */
  createdMs: number
}

/** How many indexed files are looked for in a directory whose inode has changed. */
const sampledFiles = 100

/**
 * Distinguishes a deleted file from one whose file system is not mounted. `DirectoryRecords` has the inode of each
 * directory. A directory that has a different inode and none of its indexed files is taken to be a bare mount point,
 * which is one with nothing mounted on it, unless it looks newly made. docs/origin.md lists the rules.
 */
export class MountGuard {
  /** The directories that were not mounted when last checked, by their paths from the origin's top. */
  readonly unmounted = new Map<string, OriginNotMounted>()
  /** Directories found to be bare mount points, keyed by full path, inode and change time. */
  readonly #bare = new LRUCache<string, true>({ max: 1024 })

  constructor(
    private readonly files: OriginFiles,
    private readonly records: DirectoryRecords,
    private readonly originIndex: Pick<OriginIndex, 'somePathsUnder'>,
  ) {}

  /** Removes the records of directories that have been deleted, or that belong to an earlier --origin. */
  async forgetDeleted(signal: AbortSignal): Promise<void> {
    await this.requireMounted('')
    const root = await this.files.run('', (found) => Promise.resolve(found))
    for await (const fullPath of this.records.fullPaths()) {
      signal.throwIfAborted()
      const path = relative(root, fullPath)
      const hasGone = async (): Promise<boolean> =>
        !(await this.#statDirectory(path)) && this.confirmAbsence(path).then(() => true)
      if (!fullPath.startsWith(root) || (await hasGone().catch(() => false))) await this.records.set(fullPath)
    }
  }

  /** Confirms that a path that was not found is really absent. Throws `OriginNotMounted` if a mount is missing. */
  async confirmAbsence(path: string): Promise<void> {
    await this.requireMounted(await this.files.lastDirectoryOn(path))
  }

  /**
   * Throws `OriginNotMounted` if the directory is a bare mount point or lies under one. `path` is its real path from
   * the origin's top.
   */
  async requireMounted(path: string): Promise<void> {
    try {
      await this.#check(path)
      this.unmounted.delete(path)
    } catch (error) {
      // Only the mount point itself is listed, not the directories under it.
      if (error instanceof OriginNotMounted && ![...this.unmounted.values()].includes(error))
        this.unmounted.set(path, error)
      throw error
    }
  }

  async #check(path: string): Promise<void> {
    const now = await this.#statDirectory(path)
    const earlier = now && (await this.records.get(now.fullPath))
    if (now && earlier?.inode === now.inode) return
    if (path !== '') await this.requireMounted(parentOf(path))
    if (!now) {
      if (path === '') throw new OriginNotMounted('its top directory')
      return
    }
    const isMount = (await this.#statDirectory(join(path, '..')))?.device !== now.device
    const key = `${now.fullPath} ${now.inode} ${now.changedMs}`
    if (this.#bare.has(key) || (await this.#isBare(path, now, isMount, earlier))) {
      this.#bare.set(key, true)
      throw new OriginNotMounted(now.fullPath)
    }
    await this.records.set(now.fullPath, { inode: now.inode, isMount, seenMs: Date.now() })
  }

  async #isBare(
    path: string,
    now: DirectoryStat,
    isMount: boolean,
    earlier: DirectoryRecord | undefined,
  ): Promise<boolean> {
    const indexed = await this.originIndex.somePathsUnder(path, sampledFiles)
    if (indexed.length === 0 && !(earlier?.isMount && !isMount)) return false
    // An index that has records for other directories, but none for the top, belongs to a different --origin.
    if (!earlier && path === '' && !(await this.records.isEmpty())) return false
    for (const file of indexed) if ((await this.files.resolve(file)) !== undefined) return false
    // An index of format 2 has files, and no directories.
    if (!earlier) return this.#isEmpty(path)
    const { seenMs } = earlier
    // A directory that was created or moved here has a change time later than `seenMs`, and a bare mount point does
    // not. Two other kinds of directory also have an old change time, and are not bare: one that came with a new
    // parent, and the top of a file system that has just been mounted.
    const parent = path === '' ? undefined : await this.records.get(await this.#fullPathOf(parentOf(path)))
    const isNewlyAttached = (parent?.seenMs ?? 0) > seenMs || (isMount && !earlier.isMount)
    if (now.changedMs <= seenMs && !isNewlyAttached) return true
    if (await this.#isEmpty(path)) return path === '' || isMount || earlier.isMount
    // The directory is not empty, but it may still be a bare mount point that something has written into.
    return earlier.isMount && !isMount && now.createdMs > 0 && now.createdMs <= seenMs
  }

  async #isEmpty(path: string): Promise<boolean> {
    for await (const { name } of this.files.entries(path)) if (name.toString() !== 'lost+found') return false
    return true
  }

  #fullPathOf(path: string): Promise<string> {
    return this.files.run(path, (root) => Promise.resolve(join(root, path)))
  }

  #statDirectory(path: string): Promise<DirectoryStat | undefined> {
    return this.files.run(['.', '..'].includes(path) ? '' : path, async (root) => {
      const fullPath = join(root, path)
      const stats = await this.files.disk.stat(fullPath, { bigint: true }).catch(ignoreUnresolvable)
      if (!stats?.isDirectory()) return undefined
      const [changedMs, createdMs] = [Number(stats.ctimeMs), Number(stats.birthtimeMs)]
      return { fullPath, inode: String(stats.ino), device: stats.dev, changedMs, createdMs }
    })
  }
}
