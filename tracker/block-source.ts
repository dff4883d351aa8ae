import type { Block, BlockList } from '../shared/blocks/block-list.ts'
import type { Parcel } from '../shared/blocks/packing.ts'
import type { Digest } from '../shared/ids.ts'
import type { FileRecord } from '../shared/record.ts'

/** Where the tracker reads blobs. What a source lacks is `undefined`; it throws only when it cannot tell. */
export interface BlockSource {
  find(digest: Digest): Promise<FileRecord | undefined>
  blockList(digest: Digest): Promise<BlockList | undefined>
  /** A block checked against `list`, or as it was stored and checked. One that is damaged or gone is `undefined`. */
  readBlock(digest: Digest, list: BlockList, index: number): Promise<Block | Parcel | undefined>
}
