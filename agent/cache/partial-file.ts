import type { FileHandle } from 'node:fs/promises'
import { joinAdjacent, releaseBuffer } from '../../shared/base/buffers.ts'
import { ignoreAbsent } from '../../shared/base/errors.ts'
import { MiB } from '../../shared/base/limits.ts'
import { type Disk, openFlags } from '../../shared/io/disk.ts'
import { writeAllAt } from '../../shared/io/files.ts'
import { blockCrc } from '../../shared/model/block-crc.ts'
import { type Block, type BlockList, type BlockRange, bytesInBlocks } from '../../shared/model/block-list.ts'
import type { IncomingBlock } from '../../shared/model/incoming-block.ts'
import type { BlockReadOptions, HotBlocks } from './hot-blocks.ts'
import { cacheFault, type Reservation } from './quota.ts'

/** As readable as a cached file, so that `get -o` can copy from a download as it fills. */
const downloadMode = 0o644
/**
 * A page can be dropped only once it is on disk, so each attempt starts this far back, and covers pages that earlier
 * ones could not drop.
 */
const dropWindowBytes = 128 * MiB

/**
 * The file of a blob that is being downloaded. Each block is written at its final offset. Nothing on disk records which
 * blocks are present, so a resumed download finds them by hashing.
 */
export class PartialFile {
  #isDropping = false
  #preallocating: Promise<void> | undefined

  private constructor(
    private readonly disk: Disk,
    public path: string,
    readonly reservation: Reservation,
    readonly handle: FileHandle,
    private readonly hot: HotBlocks,
    /** The file's length when it was opened. */
    private readonly initialBytes: number,
  ) {}

  static async open(
    disk: Disk,
    path: string,
    size: number,
    reservation: Reservation,
    hot: HotBlocks,
  ): Promise<PartialFile> {
    const stats = await disk.lstat(path).catch(ignoreAbsent)
    // A damaged blob may still be hard-linked from a checkout. That file must not be written to or return to the cache,
    // so start a new one. Do the same if the file cannot be made writable.
    if (
      stats &&
      (stats.nlink > 1 ||
        (await disk.chmod(path, downloadMode).then(
          () => false,
          () => true,
        )))
    )
      await disk.rm(path)
    const file = await disk.open(path, openFlags.readWriteOrCreate, downloadMode)
    try {
      const initialBytes = (await file.stat()).size
      if (initialBytes > size) await file.truncate(size)
      return new PartialFile(disk, path, reservation, file, hot, initialBytes)
    } catch (error) {
      await file.close()
      throw error
    }
  }

  static async create(disk: Disk, path: string, reservation: Reservation, hot: HotBlocks): Promise<PartialFile> {
    return new PartialFile(disk, path, reservation, await disk.open(path, 'wx+', 0o600), hot, 0)
  }

  /**
   * Hashes what an earlier download left, and yields whether each block is present. `indexes` must be ascending. It
   * stops at the first block that extends past the file's initial length.
   */
  async *findExistingBlocks(list: BlockList, indexes: number[]): AsyncGenerator<[index: number, found: boolean]> {
    for (const index of indexes) {
      if (list.offset(index + 1) > this.initialBytes) return
      const block = await this.read(list, index, { fromDisk: true, rehash: true }).catch(() => undefined)
      if (block) list.setCrc(index, blockCrc(block.bytes))
      if (block) releaseBuffer(block.bytes)
      yield [index, block !== undefined]
    }
  }

  /** Turns a file from `create` into one like those from `open`. */
  async moveTo(path: string): Promise<void> {
    await this.disk.chmod(this.path, downloadMode)
    await this.disk.rename(this.path, path)
    this.path = path
  }

  /** Allocates the disk space for all of the blob, where that makes its writes cheaper. It never fails. */
  preallocate(size: number): Promise<void> {
    return (this.#preallocating ??= this.disk.preallocate(this.handle, size).then((isAllocated) => {
      if (isAllocated) this.reservation.wrote(size)
    }))
  }

  /** Frees the preallocated space past the end of a file that nothing writes to any more. It never fails. */
  async trim(): Promise<void> {
    await this.#preallocating
      ?.then(async () => this.handle.truncate((await this.handle.stat()).size))
      .catch(() => undefined)
  }

  /** Writes consecutive blocks from `first` on, and notes their CRCs in the list. */
  async write(list: BlockList, first: number, blocks: readonly Block[]): Promise<void> {
    let index = first
    for (const { bytes } of blocks) list.setCrc(index++, blockCrc(bytes))
    await writeAllAt(this.handle, list.offset(first), joinAdjacent(blocks.map(({ bytes }) => bytes))).catch(cacheFault)
    this.reservation.wrote(bytesInBlocks(blocks))
  }

  /** Records the blocks from `first` on that a relay has verified and written, given their CRCs. Returns their range. */
  noteRelayed(list: BlockList, first: number, crcs: readonly number[]): BlockRange {
    const run = { first, end: first + crcs.length }
    for (const [at, crc] of crcs.entries()) list.setCrc(first + at, crc)
    this.reservation.wrote(list.bytesIn(run))
    return run
  }

  /** Like `write`, for blocks that it verifies first. It stops at a wrong one, and returns that. */
  async writeIncoming<Incoming extends IncomingBlock>(
    list: BlockList,
    first: number,
    blocks: readonly Incoming[],
  ): Promise<Incoming | undefined> {
    const written = await this.disk.writeBlocks(this.handle, list.offset(first), blocks).catch(cacheFault)
    if ('wrong' in written) return blocks[written.wrong]
    for (const block of blocks) block.isWritten = true
    written.crcs.forEach((crc, at) => list.setCrc(first + at, crc))
    this.reservation.wrote(list.bytesIn({ first, end: first + blocks.length }))
    return undefined
  }

  /** Reads and checks a block. This works until `close`, even after the file has been moved into the cache. */
  read(list: BlockList, index: number, options?: BlockReadOptions): Promise<Block | undefined> {
    return this.hot.read(this.handle, list, index, options)
  }

  /** Drops what precedes `end` from the page cache, in the background. It is meant to be called with ever later ends. */
  dropPagesBefore(end: number): void {
    if (end === 0 || this.#isDropping) return
    this.#isDropping = true
    const range = { start: Math.max(0, end - dropWindowBytes), end }
    void this.disk.dropPages(this.handle, range).then(() => (this.#isDropping = false))
  }

  async close(): Promise<void> {
    await (this.#preallocating ??= Promise.resolve())
    await this.handle.close().catch(() => undefined)
  }
}
