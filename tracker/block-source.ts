import type { Block, BlockList } from '../shared/blocks/block-list.ts'
import type { Digest } from '../shared/ids.ts'
import type { FileRecord } from '../shared/record.ts'

/** Where the tracker reads blobs. What a source lacks is `undefined`; it throws only when it cannot tell. */
export interface BlockSource {
  find(digest: Digest): Promise<FileRecord | undefined>
  blockList(digest: Digest): Promise<BlockList | undefined>
  /** The block is checked against `list`. One that is damaged or gone is `undefined`, and the source takes note. */
  readBlock(digest: Digest, list: BlockList, index: number): Promise<Block | undefined>
}
