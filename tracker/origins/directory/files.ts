import { type BigIntStats, constants, type Dirent } from 'node:fs'
import { type FileHandle, lstat, open, opendir, readlink, realpath, stat } from 'node:fs/promises'
import { basename, dirname, join, relative, resolve, sep } from 'node:path'
import { releaseBuffer } from '../../../shared/base/buffers.ts'
import { explain, ignoreAbsent, PeercacheError, systemCode } from '../../../shared/base/errors.ts'
import { limits } from '../../../shared/base/limits.ts'
import { formatSize } from '../../../shared/config/quantities.ts'
import { FileHandleCache } from '../../../shared/io/file-handle-cache.ts'
import { readAt, readBlock } from '../../../shared/io/files.ts'
import type { Block, BlockList } from '../../../shared/model/block-list.ts'
import { type Digest, namesOf, type OriginPath } from '../../../shared/model/ids.ts'
import type { FileRecord } from '../../../shared/model/record.ts'
import { Bulkhead, OriginHung } from './bulkhead.ts'

/** A plain file in the origin. */
export interface OriginFile {
  /** Where it really is, links having been followed. */
  path: OriginPath
  size: number
  timeMs: number
  executable: boolean
  /** When its inode last changed. */
  changedMs: number
  /** Its file system keeps times in whole seconds. */
  hasCoarseTimes: boolean
  /** Differs after any change: unlike the modification time, the change time cannot be set back. */
  stamp: string
  /** Why it may not be served, if it may not. */
  refusal?: PeercacheError
}

/** Something is writing to the file. */
export class FileChanged extends PeercacheError {}

/** Without O_NONBLOCK, a FIFO put in a file's place would hold an I/O thread for ever. */
const readFlags = constants.O_RDONLY | constants.O_NOFOLLOW | constants.O_NONBLOCK
/** Entries of a directory that are read in one call on the bulkhead. */
const entriesAtOnce = 512
/** Linux follows no more in one path. */
const maxLinks = 40

export function stampOf({ ino, size, mtimeNs, ctimeNs }: BigIntStats): string {
  return [ino, size, mtimeNs, ctimeNs].join(':')
}

/** `name` is the path that was asked for, which may lead to the file through links. */
export function recordOf({ size, timeMs, executable }: OriginFile, digest: Digest, name: OriginPath): FileRecord {
  return { digest, size, timeMs, executable, path: name }
}

export function isAbsent(error: unknown): boolean {
  return ['ENOENT', 'ENOTDIR', 'ELOOP', 'ENAMETOOLONG'].includes(systemCode(error) ?? '')
}

export function nothingIfAbsent(error: unknown): undefined {
  if (isAbsent(error)) return undefined
  throw error
}

/** The real path of `path` in the origin; `undefined` if that is absent, or outside. */
export async function realPathIn(root: string, path: string): Promise<string | undefined> {
  const real = await realpath(join(root, path)).catch(nothingIfAbsent)
  return real !== undefined && join(real, sep).startsWith(root) ? real : undefined
}

/** The real path that `path` has, or would have once made. */
async function realLocation(path: string): Promise<string> {
  return (await realpath(path).catch(ignoreAbsent)) ?? join(await realLocation(dirname(path)), basename(path))
}

/** The origin directory, and the only way to the files in it. It is never written. */
export class OriginDirectory {
  readonly bulkhead = new Bulkhead()
  /** A real path, which ends in a separator. It is not known until the origin has answered once. */
  #root: string | undefined
  readonly #reading = new FileHandleCache(readFlags, (file, path) =>
    this.bulkhead.runEventually(relative(this.#root ?? '', path), () => file.close()),
  )

  private constructor(
    private readonly given: string,
    private readonly options: { serveWritable: boolean; data: string },
  ) {}

  /** One that hangs does not fail this, so that the store is served meanwhile. */
  static async open(path: string, options: { serveWritable: boolean; data: string }): Promise<OriginDirectory> {
    const origin = new OriginDirectory(path, options)
    await origin
      .run('', () => Promise.resolve())
      .catch((error: unknown) => {
        if (!(error instanceof OriginHung)) throw error
      })
    return origin
  }

  /** Every system call on the origin goes through here, one at a time in each `work`. `path` is what they concern. */
  run<T>(path: string, work: (root: string) => Promise<T>): Promise<T> {
    return this.bulkhead.run(path, async () => work((this.#root ??= await this.#findRoot())))
  }

  /** Fails as `not-found` for what is no plain file in the origin. */
  async inspect(path: OriginPath): Promise<OriginFile> {
    const [name] = namesOf(path)
    const found = await this.run(path, async (root) => {
      const real = await realPathIn(root, path)
      const stats = real === undefined ? undefined : await lstat(real, { bigint: true }).catch(nothingIfAbsent)
      return stats && { stats, real: relative(root, real as string) as OriginPath }
    })
    // One answer for what is absent and for what is outside, so that a link cannot be used to probe the host.
    if (!found)
      throw new PeercacheError(
        'not-found',
        `the origin has no ${name}; check the id (links out of it are not followed)`,
      )
    const { stats, real } = found
    if (!stats.isFile()) throw new PeercacheError('not-found', `${name} is not a plain file; name a file in the origin`)
    return {
      path: real,
      size: Number(stats.size),
      timeMs: Number(stats.mtimeMs),
      executable: (stats.mode & 0o111n) !== 0n,
      changedMs: Number(stats.ctimeMs),
      hasCoarseTimes: stats.ctimeNs % 1_000_000_000n === 0n,
      stamp: stampOf(stats),
      refusal: this.#refusalOf(name, stats),
    }
  }

  /** A file's bytes, each chunk good until the next. It fails unless the file is as `inspect` saw it, before and after. */
  async *chunks({ path, size, stamp }: OriginFile, signal: AbortSignal): AsyncGenerator<Buffer> {
    const opened: { file?: Promise<FileHandle> } = {}
    const changed = (): FileChanged =>
      new FileChanged('failed', `${namesOf(path)[0]} changed while the tracker read it; ask again once it is finished`)
    const requireUnchanged = async (file: FileHandle, root: string): Promise<FileHandle> => {
      // A directory on its path may have become a link out of the origin since `inspect`.
      const place = await readlink(`/proc/self/fd/${file.fd}`).catch(ignoreAbsent)
      if (stampOf(await file.stat({ bigint: true })) === stamp && (place?.startsWith(root) ?? true)) return file
      throw changed()
    }
    try {
      const file = await this.run(path, async (root) =>
        requireUnchanged(await (opened.file = open(join(root, path), readFlags)), root),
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
      if (position < size) throw changed()
    } finally {
      this.#closeEventually(path, opened.file)
    }
  }

  /** A block of the file at a path that `inspect` gave, or of the one that was there a moment ago. */
  readBlock(path: OriginPath, list: BlockList, index: number): Promise<Block | undefined> {
    return this.run(path, async (root) => {
      const attempt = (): Promise<Block | undefined> =>
        this.#reading.use(join(root, path), (file) => readBlock(file, list, index))
      return (await attempt()) ?? this.#reading.forget(join(root, path)).then(attempt)
    })
  }

  /** The entries of a directory, by its real path from the top. */
  async *entries(path: string): AsyncGenerator<Dirent> {
    const opened: { directory?: ReturnType<typeof opendir> } = {}
    const readPage = async (root: string): Promise<Dirent[]> => {
      const directory = await (opened.directory ??= opendir(join(root, path), { bufferSize: entriesAtOnce }))
      const page: Dirent[] = []
      for (let entry; page.length < entriesAtOnce && (entry = await directory.read());) page.push(entry)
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

  /** Where a link really leads, from the top; `undefined` if that is nowhere, or outside. */
  resolve(path: string): Promise<string | undefined> {
    return this.run(path, async (root) => {
      const real = await realPathIn(root, path)
      return real === undefined ? undefined : relative(root, real)
    })
  }

  /** The real directory in which a search for `path` ends, links being followed. It is the top if that is outside. */
  lastDirectoryOn(path: string): Promise<string> {
    return this.run(path, async (root) => {
      for (let [place, links] = [join(root, path), 0]; ;) {
        const real = await realpath(place).catch(nothingIfAbsent)
        if (real !== undefined) {
          if (!real.startsWith(root)) return ''
          return relative(root, (await stat(real)).isDirectory() ? real : dirname(real))
        }
        const target = links++ < maxLinks ? await readlink(place).catch(() => undefined) : undefined
        place = target === undefined ? dirname(place) : resolve(await realpath(dirname(place)), target)
      }
    })
  }

  close(): Promise<void> {
    return this.#reading.close()
  }

  #closeEventually(path: string, opening: Promise<{ close: () => Promise<void> }> | undefined): void {
    opening?.then((opened) => this.bulkhead.runEventually(path, () => opened.close())).catch(() => undefined)
  }

  #refusalOf(name: string, { mode, size }: BigIntStats): PeercacheError | undefined {
    if (mode & 0o222n && !this.options.serveWritable) {
      const mend = 'run chmod a-w on it, or start the tracker with --serve-writable'
      return new PeercacheError('not-allowed', `${name} is writable, so it may yet change; ${mend}`)
    }
    if (size <= limits.maxBlobBytes) return undefined
    return new PeercacheError('not-allowed', `${name} is over the limit of ${formatSize(limits.maxBlobBytes)}`)
  }

  async #findRoot(): Promise<string> {
    const { given, options } = this
    try {
      if (!(await stat(given)).isDirectory()) throw new Error('it is not a directory')
      await (await opendir(given)).close()
      const root = join(await realpath(given), sep)
      const data = await realLocation(resolve(options.data)).catch(() => resolve(options.data))
      if (!join(data, sep).startsWith(root)) return root
      throw new PeercacheError('invalid', '--data lies inside --origin, which would serve the tokens; move it out')
    } catch (error) {
      throw explain(error, `cannot use ${given} as the origin`)
    }
  }
}
