import { mapConcurrently } from '../../shared/async/concurrency.ts'
import { Mutex } from '../../shared/async/mutex.ts'
import { within } from '../../shared/async/waiting.ts'
import { causeOf } from '../../shared/base/errors.ts'
import { limits } from '../../shared/base/limits.ts'
import type { Log } from '../../shared/base/log.ts'
import { type Change, type Database, decodeJson, encodeJson, getJson } from '../../shared/database/database.ts'
import { LevelDatabase } from '../../shared/database/level-database.ts'
import { findDamagedFile } from '../../shared/database/level-files.ts'
import type { Disk } from '../../shared/io/disk.ts'
import { ListCache } from '../../shared/model/block-list-cache.ts'
import { BlockList } from '../../shared/model/block-list.ts'
import type { Digest } from '../../shared/model/ids.ts'
import type { FileRecord, Generation } from '../../shared/model/record.ts'
import { blobsWith, updateLocations } from './block-locations.ts'

/** What is known of a whole blob in the cache. */
export interface BlobMetadata {
  readonly digest: Digest
  readonly size: number
  /** What the tracker has said that it is, the latest first. None for a file that was found without an entry. */
  records: FileRecord[]
  /** The file's modification time when its content was last known to be right; NaN if it never was. */
  stampMs: number
  /** Until the file is synced its stamp is not saved, so that after a power cut it is hashed before use. */
  synced: boolean
  /** Someone who could write to the file has been allowed to link to it. */
  exported: boolean
  usedMs: number
  /** When all of it was last hashed. */
  checkedMs: number
}

/** Whether the file has been seen to be its blob. One that has not may be what a crash left, and then even its size is wrong. */
export function isVerified({ stampMs }: BlobMetadata): boolean {
  return !Number.isNaN(stampMs)
}

interface SavedMetadata extends Pick<BlobMetadata, 'size' | 'usedMs' | 'checkedMs'> {
  records: Omit<FileRecord, 'digest' | 'size'>[]
  stampMs?: number
  /** `exported`, under its name in format 1. */
  lent?: true
}

const metadataPrefix = 'blob:'
const listKey = (digest: Digest): string => `list:${digest}`
const generationKey = 'generation'

function encodeMetadata({ size, records, stampMs, synced, exported, usedMs, checkedMs }: BlobMetadata): Buffer {
  const savedRecords = records.map(({ timeMs, executable, path, cached }) => ({ timeMs, executable, path, cached }))
  return encodeJson({
    size,
    records: savedRecords,
    stampMs: synced ? stampMs : undefined,
    lent: exported || undefined,
    usedMs,
    checkedMs,
  } satisfies SavedMetadata)
}

function decodeMetadata(digest: Digest, value: Buffer): BlobMetadata {
  const { size, records, stampMs, lent: exported = false, usedMs, checkedMs } = decodeJson(value) as SavedMetadata
  const fullRecords = records.map(({ timeMs, executable, path, cached }) => ({
    digest,
    size,
    timeMs,
    executable,
    path,
    cached,
  }))
  return {
    digest,
    size,
    records: fullRecords,
    stampMs: stampMs ?? NaN,
    synced: stampMs !== undefined,
    exported,
    usedMs,
    checkedMs,
  }
}

/**
 * The cache's index in Level. All of it can be worked out again from the files and the tracker, so no request fails
 * for its sake: changes are written behind, and kept for another try if the disk refuses them.
 */
export class CacheIndex {
  readonly #lists = new ListCache()
  readonly #writing = new Mutex()
  /** Changes to write. `facts` is absent for a blob that has gone. */
  #dirty = new Map<Digest, { metadata?: BlobMetadata; list?: BlockList }>()
  #updatingLocations = Promise.resolve()
  #failing = false
  #closing = false

  private constructor(
    private readonly database: Database,
    private readonly log: Log,
    public generation: Generation | undefined,
  ) {}

  /** A damaged index is started afresh. */
  static async open(disk: Disk, path: string, log: Log): Promise<{ index: CacheIndex; saved: BlobMetadata[] }> {
    const load = async (): Promise<{ index: CacheIndex; saved: BlobMetadata[] }> => {
      const damaged = await findDamagedFile(disk, path)
      if (damaged !== undefined) throw new Error(`${damaged} is damaged`)
      const database = await LevelDatabase.open(disk, path)
      try {
        const saved: BlobMetadata[] = []
        for await (const [digest, value] of database.scan(metadataPrefix))
          saved.push(decodeMetadata(digest as Digest, value))
        return { index: new CacheIndex(database, log, await getJson(database, generationKey)), saved }
      } catch (error) {
        await database.close()
        throw error
      }
    }
    try {
      return await load()
    } catch (error) {
      if (LevelDatabase.isUnavailable(error)) throw error
      log.warn({ cause: causeOf(error) }, 'the index is damaged; rebuilding it from the cached files')
      await disk.rm(path, { recursive: true, force: true })
      return load()
    }
  }

  /** `undefined` if the index has lost it. */
  async blockList({ digest, size }: BlobMetadata): Promise<BlockList | undefined> {
    const short = BlockList.ofShort(digest, size)
    if (short) return short
    const load = (): Promise<BlockList | undefined> => this.#writing.run(() => this.#savedList(digest))
    const list = this.#dirty.get(digest)?.list ?? (await this.#lists.get(digest, load).catch(() => undefined))
    return list?.size === size ? list : undefined
  }

  async blobsWith(hashes: Buffer[]): Promise<Digest[][]> {
    await within(this.#updatingLocations, limits.pollMs)
    return Promise.all(hashes.map((hash) => blobsWith(this.database, hash)))
  }

  /** Takes effect with the next `flush`. */
  save(metadata: BlobMetadata, given?: BlockList): void {
    const list = metadata.size > limits.minBlockBytes ? given : undefined
    if (list) this.#lists.set(metadata.digest, list)
    this.#dirty.set(metadata.digest, { metadata, list: list ?? this.#dirty.get(metadata.digest)?.list })
  }

  forget(digest: Digest): void {
    this.#dirty.set(digest, {})
  }

  /** Never rejects. */
  async flush(): Promise<void> {
    try {
      await this.#write([], false)
      this.#failing = false
    } catch (error) {
      if (!this.#failing) this.log.warn({ cause: causeOf(error) }, 'cannot write the index')
      this.#failing = true
    }
  }

  /** Durable, with every change so far. If that fails, it still holds until the agent stops. */
  setGeneration(generation: Generation): Promise<void> {
    this.generation = generation
    return this.#write([[generationKey, encodeJson(generation)]], true)
  }

  async close(): Promise<void> {
    this.#closing = true
    await this.flush()
    await this.#updatingLocations
    await this.database.close()
  }

  #savedList(digest: Digest): Promise<BlockList | undefined> {
    return this.database
      .get(listKey(digest))
      .then((entries) => entries && BlockList.from(entries))
      .catch(() => undefined)
  }

  #write(extraChanges: Change[], durable: boolean): Promise<void> {
    return this.#writing.run(async () => {
      const dirty = this.#dirty
      const changes = [...dirty].flatMap(([digest, { metadata, list }]): Change[] => {
        const change: Change = [metadataPrefix + digest, metadata && encodeMetadata(metadata)]
        return metadata && !list ? [change] : [change, [listKey(digest), list?.entries()]]
      })
      if (changes.length + extraChanges.length === 0) return
      this.#dirty = new Map()
      const blobChanges = await mapConcurrently(
        [...dirty].filter(([, { metadata, list }]) => list ?? !metadata),
        limits.lookupRun,
        async ([digest, { metadata, list }]) => {
          const known = metadata ? list : await this.#savedList(digest)
          return known && known.count > 1 ? [{ digest, list: known, removed: !metadata }] : []
        },
      )
      // Apart from the rest, since a large blob has many; and a hint that is lost costs only a fetch.
      this.#updatingLocations = this.#updatingLocations
        .then(() => updateLocations(this.database, blobChanges.flat(), () => this.#closing))
        .catch(() => undefined)
      await this.database.write([...changes, ...extraChanges], { durable }).catch((error: unknown) => {
        this.#dirty = new Map([...dirty, ...this.#dirty])
        throw error
      })
    })
  }
}
