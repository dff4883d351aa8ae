import type { FileHandle } from 'node:fs/promises'
import { ignoreAbsent } from '../../shared/base/errors.ts'
import { type Disk, openFlags } from '../../shared/io/disk.ts'
import { readBlock, writeAt } from '../../shared/io/files.ts'
import type { Block, BlockList } from '../../shared/model/block-list.ts'
import type { HotBlocks } from './hot-blocks.ts'
import { cacheFault, type Reservation } from './quota.ts'

/**
 * The file of a blob that is being downloaded. Each block is written at its final offset. Nothing on disk records which
 * blocks are present, so a resumed download finds them by hashing.
 */
export class PartialFile {
  private constructor(
    readonly path: string,
    readonly reservation: Reservation,
    private readonly file: FileHandle,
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
        (await disk.chmod(path, 0o600).then(
          () => false,
          () => true,
        )))
    )
      await disk.rm(path)
    const file = await disk.open(path, openFlags.readWriteOrCreate, 0o600)
    try {
      const initialBytes = (await file.stat()).size
      if (initialBytes > size) await file.truncate(size)
      return new PartialFile(path, reservation, file, hot, initialBytes)
    } catch (error) {
      await file.close()
      throw error
    }
  }

  static async create(disk: Disk, path: string, reservation: Reservation, hot: HotBlocks): Promise<PartialFile> {
    return new PartialFile(path, reservation, await disk.open(path, 'wx+', 0o600), hot, 0)
  }

  /**
   * Hashes what an earlier download left, and yields whether each block is present. `indexes` must be ascending. It
   * stops at the first block that extends past the file's initial length.
   */
  async *findExistingBlocks(list: BlockList, indexes: number[]): AsyncGenerator<[index: number, found: boolean]> {
    for (const index of indexes) {
      if (list.offset(index + 1) > this.initialBytes) return
      yield [index, (await readBlock(this.file, list, index).catch(() => undefined)) !== undefined]
    }
  }

  async write(list: BlockList, index: number, block: Block, { hot } = { hot: true }): Promise<void> {
    await writeAt(this.file, list.offset(index), block.bytes).catch(cacheFault)
    this.reservation.wrote(block.bytes.length)
    if (hot) this.hot.add(block)
  }

  /** Reads and verifies a block. This works until `close`, even after the file has been moved into the cache. */
  read(list: BlockList, index: number): Promise<Block | undefined> {
    return this.hot.read(this.file, list, index)
  }

  close(): Promise<void> {
    return this.file.close().catch(() => undefined)
  }
}
