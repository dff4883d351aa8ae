import type { FileHandle } from 'node:fs/promises'
import { LRUCache } from 'lru-cache'
import type { Block, BlockList } from '../../shared/blocks/block-list.ts'
import { readBlock } from '../../shared/disk/files.ts'
import { systemCode } from '../../shared/errors.ts'
import { limits } from '../../shared/limits.ts'

/** Small buffers are cut from a pool of this size, and keep all of it alive. */
const leastCostBytes = Buffer.poolSize

/** Verified blocks that were used lately, by hash. */
export class HotBlocks {
  readonly #blocks = new LRUCache<string, Block>({
    maxSize: limits.hotBlockBytes,
    sizeCalculation: ({ bytes }) => Math.max(bytes.length, leastCostBytes),
  })

  add(block: Block): void {
    this.#blocks.set(block.hash.toString('latin1'), block)
  }

  /** From memory, or else from the file. `undefined` means that the file is damaged there. */
  async read(
    file: FileHandle,
    list: BlockList,
    index: number,
    { fromDisk } = { fromDisk: false },
  ): Promise<Block | undefined> {
    const hot = fromDisk ? undefined : this.#blocks.get(list.hash(index).toString('latin1'))
    if (hot) return hot
    const block = await readBlock(file, list, index).catch((error: unknown) => {
      if (systemCode(error) === 'EIO') return undefined
      throw error
    })
    if (block && !fromDisk) this.add(block)
    return block
  }
}
