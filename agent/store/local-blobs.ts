import { limits } from '../../shared/base/limits.ts'
import { type Digest, digestToBytes } from '../../shared/model/ids.ts'
import type { FileRecord } from '../../shared/model/record.ts'
import type { Counters } from '../base/counters.ts'
import type { Cache } from '../cache/cache.ts'
import type { KernelFile } from '../cache/link-exporter.ts'

/**
 * Shortcuts for blobs that are on this host already. Each returns `undefined` where a `BlobReader` is needed instead.
 */
export class LocalBlobs {
  constructor(
    private readonly cache: Pick<Cache, 'entries' | 'linkExporter' | 'reader' | 'records'>,
    private readonly counters: Pick<Counters, 'countRequest'>,
  ) {}

  /** Returns the verified bytes of a one-block blob, if they are available without waiting. The caller owns them. */
  readNow(record: FileRecord): Buffer | undefined {
    const { reader } = this.cache
    const hot = record.size <= limits.maxBlockBytes ? reader.hotBlock(digestToBytes(record.digest)) : undefined
    const block = hot ?? reader.readShort(record)
    if (block) this.counters.countRequest(true)
    return block?.bytes
  }

  /** Opens the cached file for FUSE passthrough, if it is safe for the kernel to read it with no further check. */
  openForKernel(digest: Digest): Promise<KernelFile | undefined> {
    return this.cache.linkExporter.openForKernel(digest)
  }

  /**
   * Counts an open of a file as a request and as a use. With `byName`, the tracker has just confirmed the record's
   * name.
   */
  async noteOpen(record: FileRecord, { byName }: { byName: boolean }): Promise<void> {
    await this.cache.records.noteUse(record.digest, byName ? record : undefined)
    this.counters.countRequest(this.cache.entries.get(record.digest) !== undefined)
  }
}
