/**
 * The system calls in this file are synchronous, which for thousands of small files takes a third of the CPU that
 * asynchronous ones do. The methods are generators, so that the caller can yield to the event loop between steps.
 */
import {
  chmodSync,
  chownSync,
  closeSync,
  constants,
  copyFileSync,
  fchmodSync,
  linkSync,
  mkdirSync,
  openSync,
  readSync,
  rmSync,
  type Stats,
  statSync,
  symlinkSync,
  utimesSync,
  writeFileSync,
} from 'node:fs'
import { causeOf, PeercacheError, systemCode } from '../../shared/base/errors.ts'
import { limits } from '../../shared/base/limits.ts'
import { modeIn, type Tree, type TreeBlob, type TreeFile } from '../../shared/model/tree.ts'
import { blobPathIn, type CacheDirectory, type Offer, packPathIn } from '../../shared/socket/local-api.ts'
import { type CachedContent, ContentCheck, type CopyJob } from './copy-files.ts'
import type { Target } from './target.ts'

export type LinkMethod = 'auto' | 'hard' | 'symlink' | 'copy'

export function makesLinks(method: LinkMethod): boolean {
  return method === 'hard' || method === 'symlink'
}

/** How many files were created by each method. */
export interface Placed {
  linked: number
  cloned: number
  copied: number
}

/** Blocking work in steps. The caller may let other work run between any two of them. */
type Steps<Result = void> = Generator<void, Result>

/**
 * The files of one blob that cannot be links to the cache. The blob is written to `master`, and the files are made from
 * that. `master` is the first file that is the whole blob, or a temporary file if all are archive members.
 */
interface PendingCopies {
  files: TreeFile[]
  master: string
  file?: number
  receivedBytes: number
}

/** An offered blob whose files are not all links. */
export interface Unplaced extends Pick<PendingCopies, 'files' | 'master'> {
  blob: number
  /** The blob's own file in the cache, if this process can read the cache. A blob that is in a pack may have one by now. */
  cached: CachedContent | undefined
  /** One for each file, if they are all plain copies. */
  jobs: CopyJob[]
  /** Whether the jobs copy from a pack, which rules a clone out. */
  isPacked: boolean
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

/** Creates a tree's files in a target's staging directory: as links if asked to, else as clones, else as copies. */
export class Placer {
  readonly placed: Placed = { linked: 0, cloned: 0, copied: 0 }
  /** True if this process cannot write to the cache's files: it is neither their owner nor root, or cannot see them. */
  readonly isForeign: boolean
  /** The files that are still to be created, by the position of their blob. */
  readonly #files = new Map<number, TreeFile[]>()
  /** The blobs whose bytes the agent has been asked to send, by position. */
  readonly #awaited = new Map<number, PendingCopies>()
  /** The cache directory, or `undefined` if this process cannot see it. */
  readonly #cache: string | undefined
  #chunk: Buffer | undefined
  readonly #mayLink: boolean
  #mayClone = true
  /** The staging directory's stats, which show the owner and the time that this process's new files get there. */
  #stageStats: Stats | undefined

  constructor(
    private readonly tree: Tree,
    private readonly target: Target,
    private readonly method: LinkMethod,
    cache: CacheDirectory,
  ) {
    const owner = ownerOf(cache)
    this.#cache = owner === undefined ? undefined : cache.path
    this.isForeign = owner === undefined || ![0, owner].includes(process.getuid?.() ?? 0)
    this.#mayLink = makesLinks(method) && tree.readOnly > 0
    if (!this.#cache && this.#mayLink) throw this.#noLinks(`${cache.path} cannot be seen from here`)
  }

  /** Creates the directories and the empty files, and groups the other files by blob. */
  *begin(): Steps {
    for (const path of this.tree.directories) {
      mkdirSync(this.#pathOf({ path }))
      yield
    }
    for (const file of this.tree.files) {
      if ((file.slice ?? this.#blob(file.blob)).size === 0) yield* this.#copy(undefined, file, 0, 0)
      else if (!this.#files.get(file.blob)?.push(file)) this.#files.set(file.blob, [file])
    }
  }

  /**
   * Makes the links that an offer allows. Returns the blobs that have other files, each of which must be passed to `place`.
   */
  *link({ blobs, modes, crcs, packs, offsets }: Offer): Steps<Unplaced[]> {
    const unplaced: Unplaced[] = []
    for (const [at, blob] of blobs.entries()) {
      const [mode = 0, { digest, size }] = [modes[at], this.#blob(blob)]
      const source = this.#cache && mode > 0 ? blobPathIn(this.#cache, digest) : undefined
      const files: TreeFile[] = []
      for (const file of this.#files.get(blob) ?? []) {
        if (!source || !this.#mayLink || file.slice || modeIn(this.tree, file) !== mode) files.push(file)
        else if (this.#link(source, file)) yield
        else files.push(file)
      }
      this.#files.delete(blob)
      if (files.length === 0) continue
      const [crc, first] = [crcs?.[at] ?? 0, files.find(({ slice }) => !slice)]
      const master = first ? this.#pathOf(first) : `${this.target.tempDirectory}/${blob}`
      const cached = source === undefined ? undefined : { source, size, digest, crc }
      const isPlain = this.#isPooled({ size }) && files.every(({ slice }) => !slice)
      const pack = packs?.[at]
      const jobs =
        source && isPlain
          ? files.map((file) => ({
              source: pack ? packPathIn(this.#cache as string, pack) : source,
              offset: offsets?.[at] ?? 0,
              size,
              digest,
              crc,
              path: this.#pathOf(file),
              mode: modeIn(this.tree, file),
            }))
          : []
      unplaced.push({ blob, files, master, cached, jobs, isPacked: Boolean(pack) })
    }
    return unplaced
  }

  /** The blobs whose files may be given to a `CopyPool`. */
  get pooledBlobs(): TreeBlob[] {
    return this.#cache ? this.tree.blobs.filter((blob) => this.#isPooled(blob)) : []
  }

  /** Whether the file system may be able to clone. It is false once a clone has failed. */
  get mayClone(): boolean {
    return this.#mayClone
  }

  /**
   * Creates a blob's files from the cache if it can, unless all its jobs are in `done`. Returns true if the agent must send
   * the blob's bytes instead.
   */
  *place({ blob, files, master, cached, jobs }: Unplaced, done: ReadonlySet<CopyJob>): Steps<boolean> {
    if (jobs.length > 0 && jobs.every((job) => done.has(job))) {
      this.placed.copied += jobs.length
      return false
    }
    for (const job of jobs) if (done.has(job)) rmSync(job.path)
    const [pending, how] = [{ files, master, receivedBytes: 0 }, cached && (yield* this.#duplicate(cached, master))]
    if (how) yield* this.#createFromMaster(pending, how)
    else this.#awaited.set(blob, pending)
    return !how
  }

  /** Writes the next bytes of a blob that the agent was asked to send. After the last, it creates the blob's files. */
  *receive(blob: number, bytes: Buffer): Steps {
    const pending = this.#awaited.get(blob)
    if (!pending) throw new PeercacheError('failed', 'the agent sent a file that was not wanted')
    writeFileSync((pending.file ??= openSync(pending.master, 'wx', 0o600)), bytes)
    if ((pending.receivedBytes += bytes.length) !== this.#blob(blob).size) return
    this.#awaited.delete(blob)
    closeSync(pending.file)
    yield* this.#createFromMaster(pending, 'copied')
  }

  /**
   * Creates the tree's symbolic links. They come last so that no file can be written through one, even on a
   * case-insensitive file system.
   */
  *finish(): Steps {
    if (this.#files.size + this.#awaited.size > 0)
      throw new PeercacheError('failed', 'the agent left out part of the tree')
    for (const link of this.tree.links) {
      symlinkSync(link.target, this.#pathOf(link))
      yield
    }
  }

  close(): void {
    for (const { file } of this.#awaited.values()) if (file !== undefined) closeSync(file)
  }

  #blob(position: number): TreeBlob {
    return this.tree.blobs[position] as TreeBlob
  }

  /** The pool copies a file in one step, which must be short. */
  #isPooled({ size }: Pick<TreeBlob, 'size'>): boolean {
    return !this.#mayLink && size <= limits.bundledFileBytes
  }

  #pathOf({ path }: { path: string }): string {
    return `${this.target.stage}/${path}`
  }

  #noLinks(cause: string): PeercacheError {
    return new PeercacheError('failed', `cannot link to the agent's cache: ${cause}; use --link auto`)
  }

  #link(source: string, file: TreeFile): boolean {
    try {
      ;(this.method === 'symlink' ? symlinkSync : linkSync)(source, this.#pathOf(file))
      this.placed.linked++
      return true
    } catch (error) {
      const code = systemCode(error) ?? ''
      // The cached file has reached the maximum number of hard links, or has just been weeded.
      if (code === 'EMLINK' || code === 'ENOENT') return false
      if (!['EXDEV', 'EPERM', 'EACCES', 'ENOTSUP', 'ENOSYS'].includes(code)) throw error
      throw this.#noLinks(code === 'EXDEV' ? 'it is on another file system' : causeOf(error))
    }
  }

  #clone(source: string, path: string): boolean {
    try {
      if (this.#mayClone) this.#copyFile(source, path, constants.COPYFILE_FICLONE_FORCE)
    } catch (error) {
      if (systemCode(error) === 'EEXIST') throw error
      if (systemCode(error) === 'ENOENT') return false
      this.#mayClone = false
    }
    return this.#mayClone
  }

  /**
   * Copies a file so that the copy looks newly created. Newer versions of Node give a copy its source's times and,
   * where permitted, its source's owner, so those are reset.
   */
  #copyFile(source: string, path: string, flags: number): void {
    copyFileSync(source, path, constants.COPYFILE_EXCL | flags)
    const [copy, made] = [statSync(path), (this.#stageStats ??= statSync(this.target.stage))]
    if (copy.uid !== made.uid || copy.gid !== made.gid) chownSync(path, made.uid, made.gid)
    if (copy.mtimeMs < made.mtimeMs) utimesSync(path, new Date(), new Date())
  }

  /**
   * Clones or copies a cached file, and verifies the result. If the file cannot be read or is not the blob, it
   * removes the result and returns `undefined`.
   */
  *#duplicate(cached: CachedContent, path: string): Steps<'cloned' | 'copied' | undefined> {
    const [{ source, size }, check] = [cached, new ContentCheck(cached)]
    const checkChunk = (bytes: Buffer): void => check.update(bytes)
    const isCloned = this.#clone(source, path)
    const isWhole = isCloned
      ? statSync(path).size === size && (yield* this.#read(path, 0, size, checkChunk))
      : yield* this.#write(source, path, 0, size, checkChunk)
    if (isWhole && check.passes()) return isCloned ? 'cloned' : 'copied'
    rmSync(path)
    return undefined
  }

  /** Creates all of a blob's files from its `master`. If links are allowed, files of one mode share an inode. */
  *#createFromMaster({ files, master }: PendingCopies, how: 'cloned' | 'copied'): Steps {
    const pathsByMode = new Map<number, string>()
    for (const file of files) {
      const [path, mode] = [this.#pathOf(file), modeIn(this.tree, file)]
      if (file.slice) {
        yield* this.#copy(master, file, file.slice.offset, file.slice.size)
      } else if (this.#mayLink && linkTo(pathsByMode.get(mode), path)) {
        this.placed.linked++
      } else {
        if (path !== master) this.#copyFile(master, path, constants.COPYFILE_FICLONE)
        chmodSync(path, mode)
        pathsByMode.set(mode, path)
        this.placed[how]++
      }
      yield
    }
    if (files.every(({ slice }) => slice)) rmSync(master)
  }

  *#copy(source: string | undefined, file: TreeFile, offset: number, size: number): Steps {
    if (!(yield* this.#write(source, this.#pathOf(file), offset, size, undefined, modeIn(this.tree, file)))) {
      throw new PeercacheError('failed', `cannot read back the archive that has ${file.path}`)
    }
    this.placed.copied++
  }

  /** Creates a file from a range of `source`. Returns whether the whole range could be read. */
  *#write(
    source: string | undefined,
    path: string,
    offset: number,
    size: number,
    each?: (bytes: Buffer) => void,
    mode?: number,
  ): Steps<boolean> {
    const output = openSync(path, 'wx', 0o600)
    try {
      const isWhole = yield* this.#read(source ?? '', offset, size, (bytes) => {
        each?.(bytes)
        writeFileSync(output, bytes)
      })
      if (mode !== undefined) fchmodSync(output, mode)
      return isWhole
    } finally {
      closeSync(output)
    }
  }

  /** Passes a range of a file to `each`, a chunk at a time. Returns whether the whole range could be read. */
  *#read(path: string, offset: number, size: number, each: (bytes: Buffer) => void): Steps<boolean> {
    let input: number | undefined
    try {
      for (let done = 0; done < size; yield) {
        const chunk = (this.#chunk ??= Buffer.allocUnsafe(limits.averageBlockBytes))
        let length = 0
        try {
          length = readSync(
            (input ??= openSync(path, 'r')),
            chunk,
            0,
            Math.min(chunk.length, size - done),
            offset + done,
          )
        } catch {
          // A failed read counts as a short file. For a cached file, the caller then asks the agent for the bytes.
        }
        if (length === 0) return false
        each(chunk.subarray(0, length))
        done += length
      }
      return true
    } finally {
      if (input !== undefined) closeSync(input)
    }
  }
}

function linkTo(existing: string | undefined, path: string): boolean {
  try {
    if (existing) linkSync(existing, path)
    return existing !== undefined
  } catch {
    return false
  }
}
