import { Notifier } from '../../shared/async/notifier.ts'
import type { BlockList } from '../../shared/model/block-list.ts'
import type { Digest } from '../../shared/model/ids.ts'
import type { FileRecord } from '../../shared/model/record.ts'
import { type BlobMetadata, crcFor } from './blob-metadata.ts'
import type { CacheIndex } from './cache-index.ts'
import { Names } from './names.ts'
import type { Allocation, Space } from './space.ts'

/** A complete blob in the cache. */
export interface CachedBlob extends BlobMetadata {
  /** The allocation of the blob's file. The blobs of a pack share one. */
  allocation: Allocation
  /** How many of the allocation's pins are from `newPins` for this blob. They follow it if it moves to another file. */
  ownPins: number
}

/** A file that has just been written, and a blob's place in it. */
export interface NewFile extends Pick<BlobMetadata, 'offset' | 'pack' | 'stampMs'> {
  allocation: Allocation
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
    private readonly index: Pick<CacheIndex, 'forget' | 'save' | 'saveUse'>,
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

  /** The blob that was added first. */
  get oldest(): CachedBlob | undefined {
    return this.#entries.values().next().value
  }

  all(): CachedBlob[] {
    return [...this.#entries.values()]
  }

  /** Protects the file that the blob is in now from eviction, until the returned function is called. */
  pin({ allocation }: CachedBlob): () => void {
    return this.space.pin(allocation)
  }

  /** Returns a set of pins that are released together. Each protects its blob, even if that moves out of a pack. */
  newPins(): { add: (entry: CachedBlob) => void; release: () => void } {
    const pinned: CachedBlob[] = []
    return {
      add: (entry) => {
        this.space.addPin(entry.allocation)
        entry.ownPins++
        pinned.push(entry)
      },
      release: () => {
        for (const entry of pinned.splice(0)) {
          entry.ownPins--
          this.space.removePin(entry.allocation)
        }
      },
    }
  }

  /** Makes the blob the most recently used. */
  touch(entry: CachedBlob): void {
    this.space.use(entry.allocation)
    entry.usedMs = Date.now()
    if (this.isCurrent(entry)) this.index.saveUse(entry)
  }

  /** Adds a blob that was in the cache when the agent started. */
  restore(metadata: BlobMetadata, allocation: Allocation): CachedBlob {
    // An object takes least memory if it is created with all its fields.
    const { digest, size, records, stampMs, synced, exported, usedMs, checkedMs, crc, pack, offset } = metadata
    const entry = {
      digest,
      size,
      records,
      stampMs,
      synced,
      exported,
      usedMs,
      checkedMs,
      crc,
      pack,
      offset,
      allocation,
      ownPins: 0,
    }
    this.#entries.set(entry.digest, entry)
    this.#bytes += entry.size
    this.#names.add(entry)
    return entry
  }

  /** Adds a blob whose file has just been written. One that is too short to be cut may have its CRC in place of a list. */
  add(
    record: FileRecord,
    list: BlockList | undefined,
    { allocation, stampMs, pack, offset }: NewFile,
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
        pack,
        offset,
      },
      allocation,
    )
    this.index.save(entry, list)
    this.changed.emit(digest)
    return entry
  }

  /** Records that a blob in a pack has been checked and written to a file of its own, whose time is `stampMs`. */
  moveToFile(entry: CachedBlob, allocation: Allocation, stampMs: number): void {
    for (let left = entry.ownPins; left > 0; left--) {
      this.space.addPin(allocation)
      this.space.removePin(entry.allocation)
    }
    this.index.save(Object.assign(entry, { allocation, stampMs, synced: false, pack: undefined, offset: 0 }))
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
