import { isUtf8 } from 'node:buffer'
import type { BigIntStats, Dirent } from 'node:fs'
import type { FileHandle } from 'node:fs/promises'
import { basename, dirname, isAbsolute, join, normalize, relative, resolve, sep } from 'node:path'
import { releaseBuffer } from '../../../shared/base/buffers.ts'
import { explain, ignoreAbsent, PeercacheError, systemCode } from '../../../shared/base/errors.ts'
import { limits } from '../../../shared/base/limits.ts'
import { formatSize } from '../../../shared/config/quantities.ts'
import { type Disk, openFlags } from '../../../shared/io/disk.ts'
import { FileHandleCache } from '../../../shared/io/file-handle-cache.ts'
import { readAt } from '../../../shared/io/files.ts'
import type { ByteRange } from '../../../shared/model/block-list.ts'
import { namesOf, type OriginPath } from '../../../shared/model/ids.ts'
import type { OriginEntry } from '../../../shared/model/record.ts'
import { FileChanged, type OriginFile, type OriginReadOptions, OriginTimeout } from '../origin.ts'
import { Bulkhead } from './bulkhead.ts'

/** Entries of a directory that are read in one call on the bulkhead. */
const entriesAtOnce = 512
/** Node's types lack this encoding for `opendir`. */
const asBytes = { bufferSize: entriesAtOnce, encoding: 'buffer' as BufferEncoding }
/** The most symbolic links that Linux follows in one path. */
const maxLinks = 40

/** File times advance in ticks. Two changes within one tick may leave the same stamp. */
const clockTickMs = 20
/**
 * Where times are whole seconds, a tick lasts up to two. The file server's clock may be off by much more than that, so
 * a file that changed within `clockErrorMs` is given a whole tick from now.
 */
const coarse = { tickMs: 2020, clockErrorMs: 5 * 60_000 }

function settleMsOf({ ctimeMs, ctimeNs }: BigIntStats): number {
  const ageMs = Date.now() - Number(ctimeMs)
  if (ctimeNs % 1_000_000_000n === 0n && ageMs < coarse.clockErrorMs) return coarse.tickMs
  return Math.abs(ageMs) < clockTickMs ? clockTickMs - ageMs : 0
}

/** Returns a file's stamp. It includes the change time, which unlike the modification time cannot be set back. */
function stampOf({ ino, size, mtimeNs, ctimeNs }: BigIntStats): string {
  return [ino, size, mtimeNs, ctimeNs].join(':')
}

function changedWhileRead(path: OriginPath): FileChanged {
  return new FileChanged(
    'failed',
    `${namesOf(path)[0]} changed while the tracker read it; ask again once it is finished`,
  )
}

/** Whether the error says that a path is missing, has a loop of links, or is too long to name any file. */
export function isUnresolvable(error: unknown): boolean {
  return ['ENOENT', 'ENOTDIR', 'ELOOP', 'ENAMETOOLONG'].includes(systemCode(error) ?? '')
}

/** For `.catch()`: a path that cannot be resolved becomes `undefined`. */
export function ignoreUnresolvable(error: unknown): undefined {
  if (isUnresolvable(error)) return undefined
  throw error
}

/** Returns the real path of `path` in the origin, or `undefined` if it is absent or leads outside. */
async function realPathIn(disk: Disk, root: string, path: string): Promise<string | undefined> {
  const real = await disk.realpath(join(root, path)).catch(ignoreUnresolvable)
  // A link may lead through a name that is not UTF-8, and its decoded form could be another file's name.
  if (real?.includes('\ufffd') && !isUtf8(await disk.realpath(join(root, path), 'buffer'))) return undefined
  return real !== undefined && join(real, sep).startsWith(root) ? real : undefined
}

/** Returns the real path that `path` has, or would have if it were created. */
async function realLocation(disk: Disk, path: string): Promise<string> {
  return (
    (await disk.realpath(path).catch(ignoreAbsent)) ?? join(await realLocation(disk, dirname(path)), basename(path))
  )
}

/**
 * Returns a link's target as written. A target that is absolute or passes outside the origin would mean something else
 * under an agent's mount, so it is rewritten as a relative path.
 */
async function targetOf(disk: Disk, root: string, link: string): Promise<string | undefined> {
  const real = await realPathIn(disk, root, link)
  if (real === undefined) return undefined
  const written = await disk.readlink(join(root, link))
  const leaves =
    written.includes('\ufffd') || isAbsolute(written) || normalize(join(dirname(link), written)).split(sep)[0] === '..'
  return leaves ? relative(join(root, dirname(link)), real) || '.' : written
}

/** The system calls on an origin directory. They never write, never leave the directory, and run in its bulkhead. */
export class OriginFiles {
  readonly bulkhead = new Bulkhead()
  /** The origin's real path, ending in a separator. It is unknown until the file system has answered once. */
  #root: string | undefined
  readonly #reading: FileHandleCache

  private constructor(
    readonly disk: Disk,
    private readonly given: string,
    private readonly options: { serveWritable: boolean; data: string },
  ) {
    this.#reading = new FileHandleCache(disk, openFlags.readPlainFile, (file, path) =>
      this.bulkhead.runEventually(relative(this.#root ?? '', path), () => file.close()),
    )
  }

  /** Opens the origin. This succeeds even if its file system hangs, so that the store can be served meanwhile. */
  static async open(disk: Disk, path: string, options: { serveWritable: boolean; data: string }): Promise<OriginFiles> {
    const origin = new OriginFiles(disk, path, options)
    await origin
      .run('', () => Promise.resolve())
      .catch((error: unknown) => {
        if (!(error instanceof OriginTimeout)) throw error
      })
    return origin
  }

  /**
   * Runs `work` in the bulkhead. Every system call on the origin goes through here, and `work` must make them one at a
   * time. `path` is the file concerned.
   */
  run<T>(path: string, work: (root: string) => Promise<T>): Promise<T> {
    return this.bulkhead.run(path, async () => work((this.#root ??= await this.#findRoot())))
  }

  /** Returns a file's current version. It fails as `not-found` for anything but a plain file inside the origin. */
  async inspect(path: OriginPath): Promise<OriginFile> {
    const [name] = namesOf(path)
    const found = await this.run(path, async (root) => {
      const real = await realPathIn(this.disk, root, path)
      const stats =
        real === undefined ? undefined : await this.disk.lstat(real, { bigint: true }).catch(ignoreUnresolvable)
      return stats && { stats, real: relative(root, real as string) as OriginPath }
    })
    // A path outside the origin gets the same error as an absent one, so that a link cannot be used to probe the host.
    if (!found)
      throw new PeercacheError(
        'not-found',
        `the origin has no ${name}; check the id (links out of it are not followed)`,
      )
    const { stats, real } = found
    if (!stats.isFile()) {
      const fix = stats.isDirectory() ? 'it is a directory, which ls and checkout take' : 'name a file in the origin'
      throw new PeercacheError('not-found', `${name} is not a plain file; ${fix}`)
    }
    return {
      path: real,
      size: Number(stats.size),
      timeMs: Number(stats.mtimeMs),
      executable: (stats.mode & 0o111n) !== 0n,
      settleMs: settleMsOf(stats),
      stamp: stampOf(stats),
      isWritable: this.#isWritable(stats),
      refusal: this.#refusalOf(name, stats),
    }
  }

  /**
   * Yields a file's bytes. Each chunk is valid until the next one is requested. It fails with `FileChanged` unless the
   * file has the stamp that `inspect` saw, both before and after the read.
   */
  async *chunks({ path, size, stamp }: OriginFile, signal: AbortSignal): AsyncGenerator<Buffer> {
    const opened: { file?: Promise<FileHandle> } = {}
    const requireUnchanged = async (file: FileHandle, root: string): Promise<FileHandle> => {
      // A directory on its path may have become a link out of the origin since `inspect`.
      const place = await this.disk.readlink(`/proc/self/fd/${file.fd}`).catch(ignoreAbsent)
      if (stampOf(await file.stat({ bigint: true })) === stamp && (place?.startsWith(root) ?? true)) return file
      throw changedWhileRead(path)
    }
    try {
      const file = await this.run(path, async (root) =>
        requireUnchanged(await (opened.file = this.disk.open(join(root, path), openFlags.readPlainFile)), root),
      )
      let position = 0
      while (position < size) {
        signal.throwIfAborted()
        const chunk = await this.run(path, () =>
          readAt(file, position, Math.min(limits.maxBlockBytes, size - position)),
        )
        if (chunk.length === 0) break
        position += chunk.length
        yield chunk
        releaseBuffer(chunk)
      }
      await this.run(path, (root) => requireUnchanged(file, root))
      // A file system that caches attributes may still state the size that the file had.
      if (position < size) throw changedWhileRead(path)
    } finally {
      this.#closeEventually(path, opened.file)
    }
  }

  /** Reads a range of a file. The file stays open briefly between reads; `isFresh` opens it again first. */
  read(path: OriginPath, { start, end }: ByteRange, { isFresh, stamp }: OriginReadOptions): Promise<Buffer> {
    return this.run(path, async (root) => {
      if (isFresh) await this.#reading.forget(join(root, path))
      return this.#reading.use(join(root, path), async (file) => {
        const bytes = await readAt(file, start, end - start)
        if (stamp === undefined || stampOf(await file.stat({ bigint: true })) === stamp) return bytes
        throw changedWhileRead(path)
      })
    })
  }

  /** Describes an entry of a directory that is given by its real path. A link is not followed. */
  describe(directory: string, name: string): Promise<OriginEntry | undefined> {
    const path = join(directory, name)
    return this.run(path, async (root) => {
      const stats = await this.disk.lstat(join(root, path), { bigint: true }).catch(ignoreUnresolvable)
      if (!stats) return undefined
      const [size, timeMs] = [Number(stats.size), Number(stats.mtimeMs)]
      const common = { name, size, timeMs, executable: (stats.mode & 0o111n) !== 0n }
      if (stats.isDirectory()) return { ...common, kind: 'directory', stamp: '' }
      if (stats.isFile()) return { ...common, kind: 'file', stamp: stampOf(stats) }
      const target = stats.isSymbolicLink()
        ? await targetOf(this.disk, root, path).catch(ignoreUnresolvable)
        : undefined
      return target === undefined ? undefined : { ...common, kind: 'link', stamp: target }
    })
  }

  /** Yields the entries of a directory that is given by its real path from the top. */
  async *entries(path: string): AsyncGenerator<Dirent<Buffer>> {
    const opened: { directory?: ReturnType<Disk['opendir']> } = {}
    const readPage = async (root: string): Promise<Dirent<Buffer>[]> => {
      const directory = await (opened.directory ??= this.disk.opendir(join(root, path), asBytes))
      const page: Dirent<Buffer>[] = []
      for (let entry; page.length < entriesAtOnce && (entry = await directory.read());)
        page.push(entry as unknown as Dirent<Buffer>)
      return page
    }
    try {
      for (let isFull = true; isFull;) {
        const page = await this.run(path, readPage)
        isFull = page.length === entriesAtOnce
        yield* page
      }
    } finally {
      this.#closeEventually(path, opened.directory)
    }
  }

  /** Returns the real path from the top that `path` leads to, or `undefined` if it leads nowhere or outside. */
  resolve(path: string): Promise<string | undefined> {
    return this.run(path, async (root) => {
      const real = await realPathIn(this.disk, root, path)
      return real === undefined ? undefined : relative(root, real)
    })
  }

  /**
   * Follows `path`, links included, as far as it exists, and returns the real path of the last directory reached. It
   * returns the top if that directory is outside the origin.
   */
  lastDirectoryOn(path: string): Promise<string> {
    return this.run(path, async (root) => {
      for (let [place, links] = [join(root, path), 0]; ;) {
        const real = await this.disk.realpath(place).catch(ignoreUnresolvable)
        if (real !== undefined) {
          if (!real.startsWith(root)) return ''
          return relative(root, (await this.disk.stat(real)).isDirectory() ? real : dirname(real))
        }
        const target = links++ < maxLinks ? await this.disk.readlink(place).catch(() => undefined) : undefined
        place = target === undefined ? dirname(place) : resolve(await this.disk.realpath(dirname(place)), target)
      }
    })
  }

  close(): Promise<void> {
    return this.#reading.close()
  }

  #closeEventually(path: string, opening: Promise<{ close: () => Promise<void> }> | undefined): void {
    opening?.then((opened) => this.bulkhead.runEventually(path, () => opened.close())).catch(() => undefined)
  }

  #isWritable({ mode }: BigIntStats): boolean {
    return (mode & 0o222n) !== 0n && !this.options.serveWritable
  }

  #refusalOf(name: string, stats: BigIntStats): PeercacheError | undefined {
    if (this.#isWritable(stats)) {
      const fix = 'run chmod a-w on it, or start the tracker with --serve-writable'
      return new PeercacheError('not-allowed', `${name} is writable, so it may yet change; ${fix}`)
    }
    if (stats.size <= limits.maxBlobBytes) return undefined
    return new PeercacheError('not-allowed', `${name} is over the limit of ${formatSize(limits.maxBlobBytes)}`)
  }

  async #findRoot(): Promise<string> {
    const { given, options } = this
    try {
      if (!(await this.disk.stat(given)).isDirectory()) throw new Error('it is not a directory')
      await (await this.disk.opendir(given)).close()
      const root = join(await this.disk.realpath(given), sep)
      const data = await realLocation(this.disk, resolve(options.data)).catch(() => resolve(options.data))
      if (!join(data, sep).startsWith(root)) return root
      throw new PeercacheError('invalid', '--data lies inside --origin, which would serve the tokens; move it out')
    } catch (error) {
      throw explain(error, `cannot use ${given} as the origin`)
    }
  }
}
