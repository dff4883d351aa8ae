import type { FileHandle } from 'node:fs/promises'
import { systemCode } from '../../shared/base/errors.ts'
import type { Disk } from '../../shared/io/disk.ts'
import { type Block, BlockList } from '../../shared/model/block-list.ts'
import type { Digest } from '../../shared/model/ids.ts'
import type { FileRecord } from '../../shared/model/record.ts'
import type { CacheIndex } from './cache-index.ts'
import type { CachedBlob, CacheEntries } from './entries.ts'
import type { Evictor } from './evictor.ts'
import type { BlockReadOptions, HotBlocks } from './hot-blocks.ts'
import type { Layout } from './layout.ts'

/** An open cached file. It is not evicted before `close`, and it stays readable even if it is weeded. */
export interface CachedFile {
  list: BlockList
  /** The open file, for bytes that their receiver checks. */
  handle: FileHandle
  /** Returns the file's path, unless only this agent may check the file, because somebody else could write to it. */
  sharedPath: () => string | undefined
  /** Returns the verified block. If the block is damaged, it drops the blob from the cache and returns `undefined`. */
  read: (index: number, options?: BlockReadOptions) => Promise<Block | undefined>
  close: () => Promise<void>
}

interface CacheReaderDeps {
  disk: Disk
  entries: CacheEntries
  evictor: Pick<Evictor, 'markCorrupt'>
  hotBlocks: HotBlocks
  index: Pick<CacheIndex, 'blobsWith' | 'blockList'>
  layout: Layout
}

/** Treats an unreadable file as missing, because anyone with a hard link to it may remove its read permission. */
function ignoreUnreadable(error: unknown): undefined {
  if (systemCode(error) === 'ENOENT' || systemCode(error) === 'EACCES') return undefined
  throw error
}

/** Reads cached blobs. Every block that it returns has been checked against its CRC or its hash. */
export class CacheReader {
  constructor(private readonly deps: CacheReaderDeps) {}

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
    const unpin = entries.pin(entry)
    try {
      const list = await index.blockList(entry)
      const file = list && (await disk.open(layout.blob(entry.digest)).catch(ignoreUnreadable))
      if (!list) entry.stampMs = NaN
      else if (!file) await evictor.markCorrupt(entry, 'missing')
      if (!list || !file) return undefined
      const unpinFile = entries.pin(entry)
      return {
        list,
        handle: file,
        sharedPath: () => (entry.exported ? undefined : layout.blob(entry.digest)),
        read: async (block, options) =>
          (await hotBlocks.read(file, list, block, { rehash: entry.exported, ...options })) ??
          evictor.markCorrupt(entry, 'damaged'),
        close: () => file.close().finally(unpinFile),
      }
    } finally {
      unpin()
    }
  }

  /**
   * Reads a cached blob that consists of one short block. Returns `undefined` for any other blob, and on any error. The
   * read is synchronous, because four trips to an I/O thread cost several times as much as reading and hashing such a
   * file.
   */
  readShort({ digest, size }: FileRecord): Block | undefined {
    const { disk, entries, hotBlocks, layout } = this.deps
    const [entry, list] = [entries.get(digest), BlockList.ofShort(digest, size)]
    if (!entry || list?.count !== 1) return undefined
    let block: Block | undefined
    try {
      block = list.verify(0, disk.readStartSync(layout.blob(digest), size))
    } catch {
      return undefined
    }
    if (!block) return undefined
    entries.touch(entry)
    hotBlocks.add(block)
    return block
  }
}
