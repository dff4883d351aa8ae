import type { EncodedBlock } from '../../shared/io/compression.ts'
import type { BlockList } from '../../shared/model/block-list.ts'
import type { Digest } from '../../shared/model/ids.ts'
import type { FileRecord } from '../../shared/model/record.ts'
import type { BlockSource } from '../base/block-source.ts'
import type { Repair } from './repair.ts'
import type { ReplicaReader } from './replica-reader.ts'

/** The other trackers' stores as a source of blocks, so that any tracker can serve any blob. */
export class ReplicaSource implements BlockSource {
  constructor(
    private readonly reader: ReplicaReader,
    private readonly store: Pick<BlockSource, 'find'>,
    private readonly repair: Pick<Repair, 'noteReadElsewhere'>,
  ) {}

  /** The trackers share their records, so this tracker's own store has already answered. */
  find(): Promise<FileRecord | undefined> {
    return Promise.resolve(undefined)
  }

  async blockList(digest: Digest): Promise<BlockList | undefined> {
    const record = await this.store.find(digest)
    return record && this.reader.listOf(digest, record.size)
  }

  readBlock(digest: Digest, list: BlockList, index: number): Promise<EncodedBlock | undefined> {
    this.repair.noteReadElsewhere(digest)
    return this.reader.fetchBlock(digest, list, index)
  }
}
