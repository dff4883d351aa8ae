import type { Digest } from '../../shared/model/ids.ts'
import type { FileRecord } from '../../shared/model/record.ts'
import type { TreeBlob } from '../../shared/model/tree.ts'
import type { Counters } from '../base/counters.ts'
import type { SmallFile } from '../cache/cache-reader.ts'
import type { Cache } from '../cache/cache.ts'
import type { KernelFile } from '../cache/link-exporter.ts'

export type { SmallFile }

/**
 * Shortcuts for blobs that are on this host already. Each returns `undefined` where a `BlobReader` is needed instead.
 */
export class LocalBlobs {
  constructor(
    private readonly cache: Pick<Cache, 'entries' | 'linkExporter' | 'reader' | 'records' | 'writeBehind'>,
    private readonly counters: Pick<Counters, 'countRequest'>,
  ) {}

  /** The disk space that the cache takes, and the most that it may. */
  get usage(): { diskBytes: number; maxBytes: number } {
    return this.cache.entries.usage
  }

  /** Returns the verified bytes of a small blob, if they are available without waiting. The caller owns them. */
  readNow(record: FileRecord): Buffer | undefined {
    const { entries, reader, writeBehind } = this.cache
    const entry = entries.get(record.digest)
    const bytes = entry?.size === record.size ? reader.readSmall(entry) : writeBehind.read(record.digest)
    if (bytes) this.counters.countRequest(true)
    if (bytes && entry) entries.touch(entry)
    return bytes
  }

  /**
   * Opens a small cached blob for blocking reads, and counts that as a use. Unless told otherwise, it also counts a
   * request.
   */
  openSmall(blob: TreeBlob, { isCounted } = { isCounted: true }): SmallFile | undefined {
    const { entries, reader } = this.cache
    const [entry, file] = [entries.get(blob.digest), reader.openSmall(blob)]
    if (!entry || !file) return undefined
    entries.touch(entry)
    if (isCounted) this.counters.countRequest(true)
    return file
  }

  /** Opens the cached file for FUSE passthrough, if it is safe for the kernel to read it with no further check. */
  openForKernel(digest: Digest, options: { maySync: boolean }): Promise<KernelFile | undefined> {
    return this.cache.linkExporter.openForKernel(digest, options)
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
