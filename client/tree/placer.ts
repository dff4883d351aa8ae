/**
 * The system calls in this file are synchronous, which for thousands of small files takes a third of the CPU that
 * asynchronous ones do. The methods are generators, so that the caller can yield to the event loop between steps.
 */
import { chmodSync, closeSync, linkSync, openSync, rmSync, symlinkSync, writeFileSync } from 'node:fs'
import { PeercacheError } from '../../shared/base/errors.ts'
import { limits } from '../../shared/base/limits.ts'
import type { FileCalls } from '../../shared/io/file-calls.ts'
import { modeIn, type Tree, type TreeBlob, type TreeFile } from '../../shared/model/tree.ts'
import { blobPathIn, type CacheDirectory, type Offer, packPathIn } from '../../shared/socket/local-api.ts'
import { CacheLinker, isVisible, type LinkMethod, makesLinks } from './cache-links.ts'
import type { CopyJob } from './copy-list.ts'
import { FileMaker } from './file-maker.ts'
import type { Steps } from './stepper.ts'
import type { Target } from './target.ts'

/** How many files were created by each method. */
export interface Placed {
  linked: number
  cloned: number
  copied: number
}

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

/** The copies that a `CopyPool` is to make for an offer. */
export interface PooledCopies {
  jobs: CopyJob[]
  /** For each of the offer's blobs, the position after its last job. */
  ends: number[]
}

/** Making a link takes little longer than ending a step does, so a step has this many. */
const linksInStep = 32

const isSlice = ({ slice }: TreeFile): boolean => slice !== undefined

/** Creates a tree's files in a target's staging directory: as links if asked to, else as clones, else as copies. */
export class Placer {
  readonly placed: Placed = { linked: 0, cloned: 0, copied: 0 }
  /** The files that are still to be created, by the position of their blob. */
  readonly #files: (TreeFile[] | undefined)[]
  /** The blobs whose bytes the agent has been asked to send, by position. */
  readonly #awaited = new Map<number, PendingCopies>()
  /** The cache directory, or `undefined` if this process cannot see it. */
  readonly #cache: string | undefined
  /** It is set if the files may be links. */
  readonly #linker: CacheLinker | undefined
  readonly #maker: FileMaker

  constructor(
    private readonly tree: Tree,
    private readonly target: Target,
    method: LinkMethod,
    cache: CacheDirectory,
    private readonly calls: FileCalls,
  ) {
    this.#cache = isVisible(cache) ? cache.path : undefined
    this.#linker = makesLinks(method) && tree.readOnly > 0 ? new CacheLinker(cache, method, calls) : undefined
    this.#files = new Array<TreeFile[] | undefined>(tree.blobs.length).fill(undefined)
    this.#maker = new FileMaker(target.stage)
  }

  /** The blob of each file that may be given to a `CopyPool`. */
  get pooledBlobs(): TreeBlob[] {
    return this.#cache
      ? this.tree.files.map(({ blob }) => this.#blob(blob)).filter(({ size }) => this.#isPooled(size))
      : []
  }

  /** Creates the directories and the empty files, and groups the other files by blob. */
  *begin(): Steps {
    const [{ directories, files }, empty] = [this.tree, [] as TreeFile[]]
    for (const path of directories) {
      this.calls.mkdir(`${this.target.stage}/${path}`)
      yield
    }
    files.forEach((file) => {
      if ((file.slice ?? this.#blob(file.blob)).size === 0) empty.push(file)
      else if (!this.#files[file.blob]?.push(file)) this.#files[file.blob] = [file]
    })
    for (const file of empty) yield* this.#copyRange('', file, { offset: 0, size: 0 })
  }

  /** Makes an offer's links, or else its clones for as long as the file system may be able to. It comes first for each offer. */
  *linkOrClone(offer: Offer): Steps {
    if (this.#linker) return yield* this.#link(this.#linker, offer)
    for (let at = 0; at < offer.blobs.length && this.#maker.mayClone; at++)
      if (!offer.packs?.[at]) yield* this.#place(offer, at)
  }

  /** Returns the offer's files that are plain copies. */
  pooledCopies({ blobs, modes, crcs, packs, offsets }: Offer): PooledCopies {
    const [jobs, cache] = [[] as CopyJob[], this.#cache]
    let last = { pack: '', path: '' }
    const ends = blobs.map((blob, at) => {
      const files = this.#files[blob]
      const { digest, size } = this.#blob(blob)
      if (!cache || !files || !modes[at] || !this.#isPooled(size) || files.some(isSlice)) return jobs.length
      const pack = packs?.[at]
      if (pack && pack !== last.pack) last = { pack, path: packPathIn(cache, pack) }
      const source = pack ? last.path : blobPathIn(cache, digest)
      files.forEach((file) => {
        const mode = modeIn(this.tree, file)
        jobs.push({
          source,
          offset: offsets?.[at] ?? 0,
          size,
          digest,
          crc: crcs?.[at] ?? 0,
          path: this.#pathOf(file),
          mode,
        })
      })
      return jobs.length
    })
    return { jobs, ends }
  }

  /**
   * Creates the rest of an offer's files from the cache if it can, once the pool has run its jobs. Returns the blobs whose
   * bytes the agent must send instead.
   */
  *placeRest(offer: Offer, { jobs, ends }: PooledCopies, succeeded: readonly boolean[]): Steps<number[]> {
    for (let at = 0, first = 0; at < ends.length; first = ends[at++] as number) {
      const blob = offer.blobs[at] as number
      const end = ends[at] as number
      if (end > first && !succeeded.slice(first, end).includes(false)) {
        this.placed.copied += end - first
        this.#files[blob] = undefined
      } else if (this.#files[blob]) {
        for (let job = first; job < end; job++) if (succeeded[job]) rmSync((jobs[job] as CopyJob).path)
        yield* this.#place(offer, at)
      }
    }
    return offer.blobs.filter((blob) => this.#awaited.has(blob))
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
    if (this.#files.some(Boolean) || this.#awaited.size > 0)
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
  #isPooled(size: number): boolean {
    return !this.#linker && size <= limits.bundledFileBytes
  }

  #pathOf({ path }: { path: string }): string {
    return `${this.target.stage}/${path}`
  }

  /** Links those files that are all of an offered blob, and have the mode of the cache's file. */
  *#link(linker: CacheLinker, { blobs, modes }: Offer): Steps {
    for (let at = 0; at < blobs.length; at++) {
      const blob = blobs[at] as number
      const source = blobPathIn(this.#cache as string, this.#blob(blob).digest)
      let unlinked: TreeFile[] | undefined
      for (const file of this.#files[blob] ?? []) {
        const mode = modeIn(this.tree, file)
        const isLinked = !isSlice(file) && mode === modes[at] && linker.link(source, this.#pathOf(file), mode)
        if (!isLinked) (unlinked ??= []).push(file)
        else if (++this.placed.linked % linksInStep === 0) yield
      }
      this.#files[blob] = unlinked
    }
  }

  /**
   * Creates the remaining files of an offered blob from its own file in the cache, or else awaits its bytes. A blob that was
   * in a pack may have such a file by now.
   */
  *#place({ blobs, modes, crcs }: Offer, at: number): Steps {
    const blob = blobs[at] as number
    const [files, { digest, size }] = [this.#files[blob], this.#blob(blob)]
    if (!files) return
    this.#files[blob] = undefined
    const first = files.find((file) => !isSlice(file))
    const master = first ? this.#pathOf(first) : `${this.target.tempDirectory}/${blob}`
    const [pending, expected] = [
      { files, master, receivedBytes: 0 },
      { digest, size, crc: crcs?.[at] ?? 0 },
    ]
    const source = this.#cache && modes[at] ? blobPathIn(this.#cache, digest) : undefined
    const how = source && (yield* this.#maker.duplicate(source, expected, master))
    if (how) yield* this.#createFromMaster(pending, how)
    else this.#awaited.set(blob, pending)
  }

  /** Creates all of a blob's files from its `master`. If links are allowed, files of one mode share an inode. */
  *#createFromMaster({ files, master }: PendingCopies, how: 'cloned' | 'copied'): Steps {
    const pathsByMode = new Map<number, string>()
    for (const file of files) {
      const [path, mode] = [this.#pathOf(file), modeIn(this.tree, file)]
      if (file.slice) {
        yield* this.#copyRange(master, file, file.slice)
      } else if (this.#linker && linkTo(pathsByMode.get(mode), path)) {
        this.placed.linked++
      } else {
        if (path !== master) this.#maker.copyFile(master, path)
        chmodSync(path, mode)
        pathsByMode.set(mode, path)
        this.placed[how]++
      }
      yield
    }
    if (files.every(isSlice)) rmSync(master)
  }

  *#copyRange(path: string, file: TreeFile, range: { offset: number; size: number }): Steps {
    if (!(yield* this.#maker.write({ path, ...range }, this.#pathOf(file), modeIn(this.tree, file))))
      throw new PeercacheError('failed', `cannot read back the archive that has ${file.path}`)
    this.placed.copied++
  }
}

/** Returns whether it has made `path` a hard link to `existing`. */
function linkTo(existing: string | undefined, path: string): boolean {
  try {
    if (existing) linkSync(existing, path)
    return existing !== undefined
  } catch {
    return false
  }
}
