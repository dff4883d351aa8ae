import type { FileHandle } from 'node:fs/promises'
import { ignoreAbsent } from '../../shared/base/errors.ts'
import { type Disk, openFlags } from '../../shared/io/disk.ts'
import { readBlock, writeAt } from '../../shared/io/files.ts'
import type { Block, BlockList } from '../../shared/model/block-list.ts'
import type { HotBlocks } from './hot-blocks.ts'
import { cacheFault, type Reservation } from './quota.ts'

/** A blob's file while it is filled: each block is at its own place, and nothing else says which ones are there. */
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
    // A damaged blob may be linked from a checkout, whose file must not be written, nor come back into the cache.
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

  /** Hashes what an earlier download left, and says of each of those blocks, in rising order, whether it is there. */
  async *survey(list: BlockList, indexes: number[]): AsyncGenerator<[index: number, found: boolean]> {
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

  /** Works until `close`, also after the file has moved into the cache. */
  read(list: BlockList, index: number): Promise<Block | undefined> {
    return this.hot.read(this.file, list, index)
  }

  close(): Promise<void> {
    return this.file.close().catch(() => undefined)
  }
}
