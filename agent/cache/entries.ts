import { Notifier } from '../../shared/async/notifier.ts'
import type { BlockList } from '../../shared/model/block-list.ts'
import type { Digest } from '../../shared/model/ids.ts'
import type { FileRecord } from '../../shared/model/record.ts'
import { type BlobMetadata, type CacheIndex, crcFor } from './cache-index.ts'
import { Names } from './names.ts'
import type { Allocation, Space } from './space.ts'

/** A complete blob in the cache. */
export interface CachedBlob extends BlobMetadata {
  readonly allocation: Allocation
}

/**
 * The table of cached blobs. Changes apply immediately in memory, and are written to the index in the background.
 * `CacheWriter` and `Evictor` create and remove the files.
 */
export class CacheEntries {
  /** Emitted when a blob is added or removed, or its records change. */
  readonly changed = new Notifier<[digest: Digest]>()
  readonly #entries = new Map<Digest, CachedBlob>()
  readonly #names = new Names()
  #bytes = 0

  constructor(
    private readonly index: Pick<CacheIndex, 'forget' | 'save'>,
    private readonly space: Space,
  ) {}

  /**
   * `bytes` is the sum of the blobs' sizes. `diskBytes`, which `maxBytes` bounds, is in whole units of the file system,
   * and includes unfinished files.
   */
  get usage(): { bytes: number; files: number; diskBytes: number; maxBytes: number } {
    const { usedBytes, maxBytes } = this.space
    return { bytes: this.#bytes, files: this.#entries.size, diskBytes: usedBytes, maxBytes }
  }

  get(digest: Digest): CachedBlob | undefined {
    return this.#entries.get(digest)
  }

  /** Whether the entry is still in the cache. A blob that has left and come back has a new entry. */
  isCurrent(entry: CachedBlob): boolean {
    return this.#entries.get(entry.digest) === entry
  }

  all(): CachedBlob[] {
    return [...this.#entries.values()]
  }

  /** Protects the blob from eviction until the returned function is called. */
  pin({ allocation }: CachedBlob): () => void {
    return this.space.pin(allocation)
  }

  /** Returns a set of pins that are released together, which takes less memory for each than `pin` does. */
  newPins(): { add: (entry: CachedBlob) => void; release: () => void } {
    const allocations: Allocation[] = []
    return {
      add: ({ allocation }) => {
        this.space.addPin(allocation)
        allocations.push(allocation)
      },
      release: () => allocations.splice(0).forEach((allocation) => this.space.removePin(allocation)),
    }
  }

  /** Makes the blob the most recently used. */
  touch(entry: CachedBlob): void {
    this.space.use(entry.allocation)
    entry.usedMs = Date.now()
    this.index.save(entry)
  }

  /** Adds a blob that was in the cache when the agent started. */
  restore(metadata: BlobMetadata, allocation: Allocation): CachedBlob {
    // An object takes least memory if it is created with all its fields.
    const { digest, size, records, stampMs, synced, exported, usedMs, checkedMs, crc } = metadata
    const entry = { digest, size, records, stampMs, synced, exported, usedMs, checkedMs, crc, allocation }
    this.#entries.set(entry.digest, entry)
    this.#bytes += entry.size
    this.#names.add(entry)
    return entry
  }

  /**
   * Adds a blob whose file has just been written. `stampMs` is that file's modification time. A blob that is too short to
   * be cut may have its CRC in place of a list.
   */
  add(
    record: FileRecord,
    list: BlockList | undefined,
    allocation: Allocation,
    stampMs: number,
    crc = list && crcFor(list),
  ): CachedBlob {
    const { digest, size } = record
    const nowMs = Date.now()
    this.noteName(record)
    const entry = this.restore(
      {
        digest,
        size,
        records: [record],
        stampMs,
        synced: false,
        exported: false,
        usedMs: nowMs,
        checkedMs: nowMs,
        crc,
      },
      allocation,
    )
    this.index.save(entry, list)
    this.changed.emit(digest)
    return entry
  }

  remove(entry: CachedBlob): void {
    this.#entries.delete(entry.digest)
    this.#bytes -= entry.size
    this.#names.remove(entry)
    this.index.forget(entry.digest)
    this.changed.emit(entry.digest)
  }

  setRecords(entry: CachedBlob, records: FileRecord[]): void {
    this.#names.remove(entry)
    entry.records = records
    this.#names.add(entry)
    this.index.save(entry)
    this.changed.emit(entry.digest)
  }

  /** If the record's path belonged to another blob until now, emits `changed` for that blob so it is revalidated. */
  noteName(record: FileRecord): void {
    const previous = this.#names.previousOwner(record)
    if (previous) this.changed.emit(previous.digest)
  }
}
