import { constants } from 'node:fs'
import { chmod, type FileHandle, open } from 'node:fs/promises'
import type { Block, BlockList } from '../../shared/blocks/block-list.ts'
import { readBlock, writeAt } from '../../shared/disk/files.ts'
import { explain, ignoreAbsent } from '../../shared/errors.ts'
import type { HotBlocks } from './hot-blocks.ts'

export function cacheFault(error: unknown): never {
  throw explain(error, 'the agent cannot write its cache')
}

/** A blob's file while it is filled: each block is at its own place, and nothing else says which ones are there. */
export class PartialFile {
  private constructor(
    readonly path: string,
    readonly list: BlockList,
    private readonly file: FileHandle,
    private readonly hot: HotBlocks,
    /** The file's length when it was opened. */
    private readonly earlierBytes: number,
    private readonly onClose: () => void,
  ) {}

  static async open(path: string, list: BlockList, hot: HotBlocks, onClose: () => void): Promise<PartialFile> {
    await chmod(path, 0o600).catch(ignoreAbsent)
    const file = await open(path, constants.O_RDWR | constants.O_CREAT, 0o600)
    try {
      const { size } = await file.stat()
      if (size > list.size) await file.truncate(list.size)
      return new PartialFile(path, list, file, hot, size, onClose)
    } catch (error) {
      await file.close()
      throw error
    }
  }

  /** Hashes what an earlier download left, and says of each block whether it is there. */
  async *survey(): AsyncGenerator<[index: number, found: boolean]> {
    for (let index = 0; index < this.list.count && this.list.offset(index + 1) <= this.earlierBytes; index++) {
      yield [index, (await readBlock(this.file, this.list, index).catch(() => undefined)) !== undefined]
    }
  }

  async write(index: number, block: Block): Promise<void> {
    await writeAt(this.file, this.list.offset(index), block.bytes).catch(cacheFault)
    this.hot.add(block)
  }

  /** Works until `close`, also after the file has moved into the cache. */
  read(index: number): Promise<Block | undefined> {
    return this.hot.read(this.file, this.list, index)
  }

  async close(): Promise<void> {
    this.onClose()
    await this.file.close().catch(() => undefined)
  }
}
