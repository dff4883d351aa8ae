/** System calls here block, which for thousands of small files takes a third of the CPU. The caller takes breaths. */
import { createHash } from 'node:crypto'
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
import { blobPathIn, type CacheDirectory } from '../../shared/socket/local-api.ts'
import type { Target } from './target.ts'

export type LinkMethod = 'auto' | 'hard' | 'symlink' | 'copy'

export function makesLinks(method: LinkMethod): boolean {
  return method === 'hard' || method === 'symlink'
}

/** Files by how they were made. */
export interface Placed {
  linked: number
  cloned: number
  copied: number
}

/** Between two of its steps, the caller may let other work run. */
type Steps<Result = void> = Generator<void, Result>

/** The files of one blob that cannot be links to the cache. They are made from `master`, which is the first of them if it can be. */
interface Rest {
  files: TreeFile[]
  master: string
  file?: number
  receivedBytes: number
}

/** The cache's owner, as this process's user namespace has it; `undefined` if that directory is not seen from here. */
function ownerOf({ path, dev, ino }: CacheDirectory): number | undefined {
  try {
    const stats = statSync(path)
    return stats.dev === dev && stats.ino === ino ? stats.uid : undefined
  } catch {
    return undefined
  }
}

/** Makes a tree's files on a target's stage: links if those were asked for, else clones, else copies. */
export class Placer {
  readonly placed: Placed = { linked: 0, cloned: 0, copied: 0 }
  /** Whether this process could not write to the cache's files. */
  readonly isForeign: boolean
  /** By blob, until they are made. */
  readonly #files = new Map<number, TreeFile[]>()
  readonly #awaited = new Map<number, Rest>()
  /** Absent if this process cannot see it. */
  readonly #cache: string | undefined
  #chunk: Buffer | undefined
  readonly #mayLink: boolean
  #mayClone = true
  /** The owner and the time that this process's own files get there. */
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

  /** Makes what needs no content. */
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

  /** The cache has the blob with that mode, or with 0 not at all. Returns whether its bytes must be sent. */
  *offer(blob: number, mode: number): Steps<boolean> {
    const source = this.#cache && mode > 0 ? blobPathIn(this.#cache, this.#blob(blob).digest) : undefined
    const files: TreeFile[] = []
    for (const file of this.#files.get(blob) ?? []) {
      if (!source || file.slice || modeIn(this.tree, file) !== mode || !this.#link(source, file)) files.push(file)
      yield
    }
    this.#files.delete(blob)
    if (files.length === 0) return false
    const first = files.find(({ slice }) => !slice)
    const rest = { files, master: first ? this.#pathOf(first) : `${this.target.spare}/${blob}`, receivedBytes: 0 }
    const how = source && (yield* this.#duplicate(source, rest.master, this.#blob(blob)))
    if (how) yield* this.#spread(rest, how)
    else this.#awaited.set(blob, rest)
    return !how
  }

  /** The next bytes of a blob that was wanted. */
  *receive(blob: number, bytes: Buffer): Steps {
    const rest = this.#awaited.get(blob)
    if (!rest) throw new PeercacheError('failed', 'the agent sent a file that was not wanted')
    writeFileSync((rest.file ??= openSync(rest.master, 'wx', 0o600)), bytes)
    if ((rest.receivedBytes += bytes.length) !== this.#blob(blob).size) return
    this.#awaited.delete(blob)
    closeSync(rest.file)
    yield* this.#spread(rest, 'copied')
  }

  /** The tree's own links come last, so that nothing could be written through one even where letter case does not count. */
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

  #pathOf({ path }: { path: string }): string {
    return `${this.target.stage}/${path}`
  }

  #noLinks(cause: string): PeercacheError {
    return new PeercacheError('failed', `cannot link to the agent's cache: ${cause}; use --link auto`)
  }

  #link(source: string, file: TreeFile): boolean {
    if (!this.#mayLink) return false
    try {
      ;(this.method === 'symlink' ? symlinkSync : linkSync)(source, this.#pathOf(file))
      this.placed.linked++
      return true
    } catch (error) {
      const code = systemCode(error) ?? ''
      // It has all the links that it can have, or has just been weeded.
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
      this.#mayClone = false
    }
    return this.#mayClone
  }

  /** Newer versions of Node give a copy its source's times, and where they may, its source's owner. A placed file is new. */
  #copyFile(source: string, path: string, flags: number): void {
    copyFileSync(source, path, constants.COPYFILE_EXCL | flags)
    const [copy, made] = [statSync(path), (this.#stageStats ??= statSync(this.target.stage))]
    if (copy.uid !== made.uid || copy.gid !== made.gid) chownSync(path, made.uid, made.gid)
    if (copy.mtimeMs < made.mtimeMs) utimesSync(path, new Date(), new Date())
  }

  /** Clones or copies a cached file, and hashes the result. It leaves nothing if that cannot be read or is not the blob. */
  *#duplicate(source: string, path: string, { digest, size }: TreeBlob): Steps<'cloned' | 'copied' | undefined> {
    const hash = createHash('sha256')
    const see = (bytes: Buffer): unknown => hash.update(bytes)
    const isCloned = this.#clone(source, path)
    const isWhole = isCloned
      ? statSync(path).size === size && (yield* this.#read(path, 0, size, see))
      : yield* this.#write(source, path, 0, size, see)
    if (isWhole && hash.digest('hex') === digest) return isCloned ? 'cloned' : 'copied'
    rmSync(path)
    return undefined
  }

  *#spread({ files, master }: Rest, how: 'cloned' | 'copied'): Steps {
    const twins = new Map<number, string>()
    for (const file of files) {
      const [path, mode] = [this.#pathOf(file), modeIn(this.tree, file)]
      if (file.slice) {
        yield* this.#copy(master, file, file.slice.offset, file.slice.size)
      } else if (this.#mayLink && linkTo(twins.get(mode), path)) {
        this.placed.linked++
      } else {
        if (path !== master) this.#copyFile(master, path, constants.COPYFILE_FICLONE)
        chmodSync(path, mode)
        twins.set(mode, path)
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

  /** Makes a file of that part of `source`. Returns whether all of it could be read. */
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

  /** Gives that part of a file to `each`, a chunk at a time. Returns whether all of it could be read. */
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
          // Then the agent is asked for it.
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

function linkTo(twin: string | undefined, path: string): boolean {
  try {
    if (twin) linkSync(twin, path)
    return twin !== undefined
  } catch {
    return false
  }
}
