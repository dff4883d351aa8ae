import type { FileHandle } from 'node:fs/promises'
import { LRUCache } from 'lru-cache'
import { releaseBuffer, retainBuffer } from '../../shared/base/buffers.ts'
import { systemCode } from '../../shared/base/errors.ts'
import { limits } from '../../shared/base/limits.ts'
import { readBlock } from '../../shared/io/files.ts'
import type { Block, BlockList } from '../../shared/model/block-list.ts'

const keyOf = ({ buffer, byteOffset, length }: Uint8Array): string =>
  Buffer.from(buffer, byteOffset, length).toString('latin1')

/**
 * An in-memory cache of recently used verified blocks, by hash. Each block that it returns comes with a reference to
 * the buffer, which the caller then owns (see `releaseBuffer`).
 */
export class HotBlocks {
  readonly #blocks = new LRUCache<string, Block>({
    maxSize: limits.hotBlockBytes,
    // A block may be a slice of a larger buffer, and then keeps that whole buffer alive.
    sizeCalculation: ({ bytes }) => Math.min(Math.max(bytes.buffer.byteLength, Buffer.poolSize), limits.hotBlockBytes),
    dispose: ({ bytes }) => releaseBuffer(bytes),
  })

  add(block: Block): void {
    if (this.#blocks.has(keyOf(block.hash))) return
    retainBuffer(block.bytes)
    this.#blocks.set(keyOf(block.hash), block)
  }

  get(hash: Uint8Array): Block | undefined {
    const block = this.#blocks.get(keyOf(hash))
    if (block) retainBuffer(block.bytes)
    return block
  }

  /**
   * Returns the block from memory, or else from the file; or `undefined` if the block is damaged in the file. With
   * `fromDisk`, the in-memory cache is neither read nor filled.
   */
  async read(
    file: FileHandle,
    list: BlockList,
    index: number,
    { fromDisk } = { fromDisk: false },
  ): Promise<Block | undefined> {
    const hot = fromDisk ? undefined : this.get(list.hash(index))
    if (hot) return hot
    const block = await readBlock(file, list, index).catch((error: unknown) => {
      if (systemCode(error) === 'EIO') return undefined
      throw error
    })
    if (block && !fromDisk) this.add(block)
    return block
  }
}
