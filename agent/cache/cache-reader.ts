import type { FileHandle } from 'node:fs/promises'
import { joinAdjacent, takeBuffer } from '../../shared/base/buffers.ts'
import { isAbsent, systemCode } from '../../shared/base/errors.ts'
import { limits } from '../../shared/base/limits.ts'
import { BlockingReads } from '../../shared/io/blocking-reads.ts'
import type { BlockingFile, Disk, FileRead } from '../../shared/io/disk.ts'
import { blockCrc } from '../../shared/model/block-crc.ts'
import { type Block, type BlockList, type BlockRange, checkRun, digestOf } from '../../shared/model/block-list.ts'
import type { Digest } from '../../shared/model/ids.ts'
import type { TreeBlob } from '../../shared/model/tree.ts'
import { isVerified } from './blob-metadata.ts'
import type { CacheIndex } from './cache-index.ts'
import type { DescriptorCache } from './descriptor-cache.ts'
import type { CachedBlob, CacheEntries } from './entries.ts'
import type { Evictor } from './evictor.ts'
import type { BlockReadOptions, HotBlocks } from './hot-blocks.ts'
import type { Layout } from './layout.ts'
import { readRun } from './read-run.ts'

/** An open cached file. It is not evicted before `close`, and it stays readable even if it is weeded. */
export interface CachedFile {
  list: BlockList
  /** The open file, for bytes that their receiver checks. Do not read it for a blob that was in a pack when it was opened. */
  handle: FileHandle
  /** Returns the file's path, unless only this agent may check the file, because somebody else could write to it. */
  sharedPath: () => string | undefined
  /** Returns the verified block. If the block is damaged, it drops the blob from the cache and returns `undefined`. */
  read: (index: number, options?: BlockReadOptions) => Promise<Block | undefined>
  /** See read-run.ts. */
  readRun: (run: BlockRange) => Promise<Buffer | undefined>
  close: () => Promise<void>
}

/** A small cached file that is open for blocking reads. Like a `CachedFile`, it stays readable until `close`. */
export interface SmallFile {
  /** Reads the whole blob into the start of `into`, and returns it. Returns `undefined` if it is damaged or unreadable. */
  read: (into: Buffer) => Buffer | undefined
  close: () => void
}

/** Consecutive blocks of a cached blob, and a buffer of their length to read them into. */
export interface RunRead extends BlockRange {
  entry: CachedBlob
  list: BlockList
  into: Buffer
}

/** The file itself is opened only when it is read or is about to be deleted, because the mount often needs neither. */
interface SharedSmallFile {
  entry: CachedBlob
  users: number
  opened?: { file: BlockingFile; offset: number }
}

interface CacheReaderDeps {
  descriptors: Pick<DescriptorCache, 'forget' | 'read'>
  disk: Disk
  entries: CacheEntries
  evictor: Pick<Evictor, 'markCorrupt'>
  hotBlocks: HotBlocks
  index: Pick<CacheIndex, 'blobsWith' | 'blockList'>
  layout: Layout
}

/** Treats an unreadable file as missing, because anyone with a hard link to it may remove its read permission. */
function ignoreUnreadable(error: unknown): undefined {
  if (isAbsent(error) || systemCode(error) === 'EACCES') return undefined
  throw error
}

/** Like `ignoreUnreadable`, for a caller that also drops a file which the disk fails to read. */
export function ignoreLost(error: unknown): undefined {
  if (systemCode(error) !== 'EIO') ignoreUnreadable(error)
  return undefined
}

const lengthOf = ({ into }: FileRead): number => into.length

/** Returns the blocks of a run that has been read, or `undefined` if any is damaged. */
function checked(run: RunRead): Block[] | undefined {
  const { entry, list, into } = run
  if (list.count === 1 && entry.crc) list.setCrc(0, entry.crc)
  return checkRun(list, run, into, { rehash: entry.exported })
}

/** Whether the bytes that were read from a blob's file are all of the blob. If they are, it notes their CRC. */
export function isIntact(entry: CachedBlob, bytes: Buffer): boolean {
  if (bytes.length !== entry.size) return false
  const crc = blockCrc(bytes)
  if (crc === entry.crc && !entry.exported && isVerified(entry)) return true
  if (digestOf(bytes) !== entry.digest) return false
  entry.crc = crc
  return true
}

/** Fills `bytes`, which has the blob's length, and returns it. Returns `undefined` if the blob is damaged or unreadable. */
function readVerified(
  entry: CachedBlob,
  bytes: Buffer,
  read: (into: Buffer) => number | undefined,
): Buffer | undefined {
  try {
    return read(bytes) === entry.size && isIntact(entry, bytes) ? bytes : undefined
  } catch {
    return undefined
  }
}

/** A read of runs that follow one another in a file and in memory. `runs` are their positions in a request. */
interface JoinedRead extends FileRead {
  runs: number[]
}

/** Reads cached blobs. Every block that it returns has been checked against its CRC or its hash. */
export class CacheReader {
  readonly #smallFiles = new Map<Digest, SharedSmallFile>()
  readonly #blockingReads = new BlockingReads()

  constructor(private readonly deps: CacheReaderDeps) {
    // An entry is always removed before its file is, so the file can still be opened here.
    deps.entries.changed.subscribe((digest) => {
      const shared = this.#smallFiles.get(digest)
      if (shared && !deps.entries.isCurrent(shared.entry)) this.#fileOf(shared)
    })
  }

  /** Returns `undefined` if the index has lost the list. */
  blockList(entry: CachedBlob): Promise<BlockList | undefined> {
    return this.deps.index.blockList(entry)
  }

  /** For each block, returns the cached blobs that may contain it. */
  blobsWith(hashes: Buffer[]): Promise<Digest[][]> {
    return this.deps.index.blobsWith(hashes)
  }

  /** Returns the block with that hash, if it is in memory. */
  hotBlock(hash: Uint8Array): Block | undefined {
    return this.deps.hotBlocks.get(hash)
  }

  /**
   * Opens a cached blob. Returns `undefined` in two cases. If the file is missing, the entry is removed. If the index
   * has lost the block list, the entry is marked as unverified, so that hashing the file restores the list.
   */
  async open(entry: CachedBlob): Promise<CachedFile | undefined> {
    const { disk, entries, evictor, hotBlocks, index, layout } = this.deps
    const [{ offset, pack }, path, unpin] = [entry, layout.fileOf(entry), entries.pin(entry)]
    let isOpen = false
    try {
      const list = await index.blockList(entry)
      const file = list && (await disk.open(path).catch(ignoreUnreadable))
      if (!file && entry.pack !== pack) return await this.open(entry)
      if (!list) entry.stampMs = NaN
      else if (!file) await evictor.markCorrupt(entry, 'missing')
      if (!list || !file) return undefined
      isOpen = true
      return {
        list,
        handle: file,
        sharedPath: () => (entry.exported || pack !== undefined ? undefined : path),
        read: async (block, options) =>
          (await hotBlocks.read(file, list, block, { rehash: entry.exported, ...options }, offset)) ??
          evictor.markCorrupt(entry, 'damaged'),
        readRun: (run) => readRun(file, list, run, { rehash: entry.exported, start: offset }),
        close: () => file.close().finally(unpin),
      }
    } finally {
      if (!isOpen) unpin()
    }
  }

  /**
   * Opens a cached blob of up to `limits.maxBlockBytes`, to be read whole. Returns `undefined` for any other blob. Its reads
   * block, because trips to an I/O thread cost several times as much as reading such a file.
   */
  openSmall({ digest, size }: TreeBlob): SmallFile | undefined {
    const { entries } = this.deps
    const entry = entries.get(digest)
    if (entry?.size !== size || size > limits.maxBlockBytes) return undefined
    const shared = this.#smallFiles.get(digest) ?? { entry, users: 0 }
    // An earlier copy of the blob is still open.
    if (shared.entry !== entry) return undefined
    this.#smallFiles.set(digest, shared)
    shared.users++
    const unpin = entries.pin(entry)
    return {
      read: (into) => {
        const opened = this.#fileOf(shared)
        return readVerified(entry, into.subarray(0, size), (bytes) => opened?.file.read(opened.offset, bytes))
      },
      close: () => {
        unpin()
        if (--shared.users > 0) return
        this.#smallFiles.delete(digest)
        shared.opened?.file.close()
      },
    }
  }

  /** Like one read of what `openSmall` returns, into a pooled buffer. The entry must be in the cache. */
  readSmall(entry: CachedBlob): Buffer | undefined {
    const { descriptors } = this.deps
    if (entry.size > limits.maxBlockBytes) return undefined
    const bytes = readVerified(entry, takeBuffer(entry.size), (into) => descriptors.read(entry, into))
    if (!bytes) descriptors.forget(entry.digest)
    return bytes
  }

  /**
   * Reads runs of cached blobs, `limits.runBytes` at most, and returns `undefined` for any that has a problem. It makes
   * blocking calls while those are answered from memory, and reads the rest together.
   */
  async readRuns(runs: readonly RunRead[]): Promise<(Block[] | undefined)[]> {
    const { disk, entries, layout } = this.deps
    const blocks = new Array<Block[] | undefined>(runs.length).fill(undefined)
    const reads: JoinedRead[] = []
    runs.forEach(({ entry, list, first, into }, at) => {
      if (!entries.isCurrent(entry) || !isVerified(entry)) return
      const [last, path, position] = [reads.at(-1), layout.fileOf(entry), entry.offset + list.offset(first)]
      const [joined, apart] =
        last?.path === path && last.position + last.into.length === position ? joinAdjacent([last.into, into]) : []
      if (last && joined && !apart) Object.assign(last, { into: joined }).runs.push(at)
      else reads.push({ path, position, into, runs: [at] })
    })
    const check = (read: JoinedRead): void => read.runs.forEach((at) => (blocks[at] = checked(runs[at] as RunRead)))
    const later: JoinedRead[] = []
    for (const read of reads) {
      if (this.#blockingReads.attempt([read], this.#readNow, lengthOf)?.[0] === read.into.length) check(read)
      else later.push(read)
    }
    const areRead = later.length > 0 ? await disk.readFiles(later).catch(() => []) : []
    later.filter((_, position) => areRead[position]).forEach(check)
    return blocks
  }

  readonly #readNow = ({ path, position, into }: FileRead): number => {
    const file = this.deps.disk.openSync(path)
    try {
      return file.read(position, into)
    } finally {
      file.close()
    }
  }

  #fileOf(shared: SharedSmallFile): SharedSmallFile['opened'] {
    const [{ disk, layout }, { entry }] = [this.deps, shared]
    try {
      return (shared.opened ??= { file: disk.openSync(layout.fileOf(entry)), offset: entry.offset })
    } catch {
      return undefined
    }
  }
}
