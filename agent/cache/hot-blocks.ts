import type { FileHandle } from 'node:fs/promises'
import { LRUCache } from 'lru-cache'
import { takeBuffer, unpooled } from '../../shared/base/buffers.ts'
import { systemCode } from '../../shared/base/errors.ts'
import { limits } from '../../shared/base/limits.ts'
import { readInto } from '../../shared/io/files.ts'
import type { Block, BlockList } from '../../shared/model/block-list.ts'

const keyOf = ({ buffer, byteOffset, length }: Uint8Array): string =>
  Buffer.from(buffer, byteOffset, length).toString('latin1')

export interface BlockReadOptions {
  /** The block is likely to be read again soon, so it is kept in memory. */
  keep?: boolean
  /** Reads the file even if the block is in memory. */
  fromDisk?: boolean
  /** Checks the block by its hash and not by its CRC, because somebody else may have written to the file. */
  rehash?: boolean
}

/** An in-memory cache of verified blocks that are read repeatedly, by hash. Its blocks are never overwritten. */
export class HotBlocks {
  readonly #blocks = new LRUCache<string, Block>({
    maxSize: limits.hotBlockBytes,
    // A block may be a slice of a larger buffer, and then keeps that whole buffer alive.
    sizeCalculation: ({ bytes }) => Math.min(Math.max(bytes.buffer.byteLength, Buffer.poolSize), limits.hotBlockBytes),
  })

  add(block: Block): void {
    const key = keyOf(block.hash)
    if (!this.#blocks.has(key)) this.#blocks.set(key, { ...block, bytes: unpooled(block.bytes) })
  }

  get(hash: Uint8Array): Block | undefined {
    return this.#blocks.get(keyOf(hash))
  }

  /**
   * Returns the block from memory, or else from the file; or `undefined` if the block is damaged in the file. `start` is the
   * blob's offset in the file.
   */
  async read(
    file: FileHandle,
    list: BlockList,
    index: number,
    { keep, fromDisk, rehash }: BlockReadOptions = {},
    start = 0,
  ): Promise<Block | undefined> {
    const hot = fromDisk ? undefined : this.get(list.hash(index))
    if (hot) return hot
    const memory = keep ? Buffer.allocUnsafe(list.length(index)) : takeBuffer(list.length(index))
    const bytes = await readInto(file, start + list.offset(index), memory).catch((error: unknown) => {
      if (systemCode(error) === 'EIO') return undefined
      throw error
    })
    // The CRC of a blob's only block is not stored, so computing it would only add to the hash.
    const block = bytes && (rehash || list.count === 1 ? list.verify(index, bytes) : list.check(index, bytes))
    if (block && keep) this.add(block)
    return block
  }
}
