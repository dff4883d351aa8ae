import { constants } from 'node:fs'
import { chmod, type FileHandle, open } from 'node:fs/promises'
import type { Block, BlockList } from '../../shared/blocks/block-list.ts'
import { readBlock, writeAt } from '../../shared/disk/files.ts'
import { ignoreAbsent } from '../../shared/errors.ts'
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
    private readonly earlierBytes: number,
  ) {}

  static async open(path: string, size: number, reservation: Reservation, hot: HotBlocks): Promise<PartialFile> {
    await chmod(path, 0o600).catch(ignoreAbsent)
    const file = await open(path, constants.O_RDWR | constants.O_CREAT, 0o600)
    try {
      const earlierBytes = (await file.stat()).size
      if (earlierBytes > size) await file.truncate(size)
      return new PartialFile(path, reservation, file, hot, earlierBytes)
    } catch (error) {
      await file.close()
      throw error
    }
  }

  /** Hashes what an earlier download left, and says of each block whether it is there. */
  async *survey(list: BlockList): AsyncGenerator<[index: number, found: boolean]> {
    for (let index = 0; index < list.count && list.offset(index + 1) <= this.earlierBytes; index++) {
      yield [index, (await readBlock(this.file, list, index).catch(() => undefined)) !== undefined]
    }
  }

  async write(list: BlockList, index: number, block: Block): Promise<void> {
    await writeAt(this.file, list.offset(index), block.bytes).catch(cacheFault)
    this.reservation.wrote(block.bytes.length)
    this.hot.add(block)
  }

  /** Works until `close`, also after the file has moved into the cache. */
  read(list: BlockList, index: number): Promise<Block | undefined> {
    return this.hot.read(this.file, list, index)
  }

  close(): Promise<void> {
    return this.file.close().catch(() => undefined)
  }
}
