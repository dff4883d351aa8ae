import { mapConcurrently } from '../../shared/async/concurrency.ts'
import { Mutex } from '../../shared/async/mutex.ts'
import { within } from '../../shared/async/waiting.ts'
import { causeOf, systemError } from '../../shared/base/errors.ts'
import { limits } from '../../shared/base/limits.ts'
import type { Log } from '../../shared/base/log.ts'
import { type Change, type Database, encodeJson, getJson } from '../../shared/database/database.ts'
import { LevelDatabase } from '../../shared/database/level-database.ts'
import { findDamagedFile } from '../../shared/database/level-files.ts'
import type { Disk } from '../../shared/io/disk.ts'
import { BlockListCache } from '../../shared/model/block-list-cache.ts'
import { BlockList } from '../../shared/model/block-list.ts'
import type { Digest } from '../../shared/model/ids.ts'
import type { Generation } from '../../shared/model/record.ts'
import { type BlobMetadata, decodeMetadata, encodeMetadata } from './blob-metadata.ts'
import { blobsWith, updateLocations } from './block-locations.ts'

/** How long a change of `usedMs` alone may wait to be written. */
const useDelayMs = 60_000

const metadataPrefix = 'blob:'
const listKey = (digest: Digest): string => `list:${digest}`
const crcsKey = (digest: Digest): string => `crc:${digest}`
const generationKey = 'generation'

/** Replaces the database while that cannot be opened. It is empty, and every write to it fails. */
const noDatabase: Database = {
  get: () => Promise.resolve(undefined),
  getMany: (keys) => Promise.resolve(keys.map(() => undefined)),
  getManyNow: () => undefined,
  async *scan() {
    // It has no entries.
  },
  write: () => Promise.reject(systemError('ENOSPC')),
  recover: () => Promise.resolve(),
  purge: () => Promise.resolve(),
  close: () => Promise.resolve(),
}

/**
 * The cache's index, in a Level database. Everything in it can be rebuilt from the files and the tracker, so no request
 * fails because of the index: changes are written in the background, and kept for a retry if the write fails.
 */
export class CacheIndex {
  readonly #lists = new BlockListCache()
  readonly #writing = new Mutex()
  /** The changes that are not written yet. A blob that has been removed has no metadata. */
  readonly #dirty = new Map<Digest, BlobMetadata | undefined>()
  readonly #dirtyLists = new Map<Digest, BlockList>()
  /** Blobs whose time of last use has changed since `#usesQueuedMs`. */
  readonly #used = new Map<Digest, BlobMetadata>()
  #usesQueuedMs = performance.now()
  #updatingLocations = Promise.resolve()
  #failing = false
  /** How many writes in a row have failed for a reason other than a shortage on this host. */
  #failedWrites = 0
  #closing = false

  private constructor(
    private database: Database,
    private readonly disk: Disk,
    private readonly path: string,
    private readonly log: Log,
    public generation: Generation | undefined,
  ) {}

  /** Opens the index and loads the metadata of every blob. A damaged index is deleted, and replaced by an empty one. */
  static async open(disk: Disk, path: string, log: Log): Promise<{ index: CacheIndex; saved: BlobMetadata[] }> {
    const load = async (): Promise<{ index: CacheIndex; saved: BlobMetadata[] }> => {
      const damaged = await findDamagedFile(disk, path)
      if (damaged !== undefined) throw new Error(`${damaged} is damaged`)
      const database = await LevelDatabase.open(disk, path)
      try {
        const saved: BlobMetadata[] = []
        for await (const [digest, value] of database.scan(metadataPrefix))
          saved.push(decodeMetadata(digest as Digest, value))
        return { index: new CacheIndex(database, disk, path, log, await getJson(database, generationKey)), saved }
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

  /** Returns an index that is only in memory until `rebuild` succeeds, for a disk that has no room to open one. */
  static withoutDatabase(disk: Disk, path: string, log: Log): CacheIndex {
    return new CacheIndex(noDatabase, disk, path, log, undefined)
  }

  /** Returns the blob's block list, or `undefined` if the index has lost it. */
  async blockList({ digest, size }: BlobMetadata): Promise<BlockList | undefined> {
    const short = BlockList.ofShort(digest, size)
    if (short) return short
    const load = (): Promise<BlockList | undefined> => this.#writing.run(() => this.#savedList(digest))
    const list = this.#dirtyLists.get(digest) ?? (await this.#lists.get(digest, load).catch(() => undefined))
    return list?.size === size ? list : undefined
  }

  /** For each block, returns the cached blobs that may contain it. It first waits briefly for pending updates. */
  async blobsWith(hashes: Buffer[]): Promise<Digest[][]> {
    await within(this.#updatingLocations, limits.pollMs)
    return Promise.all(hashes.map((hash) => blobsWith(this.database, hash)))
  }

  /** Queues the metadata, and the block list if one is given, to be written by the next `flush`. */
  save(metadata: BlobMetadata, list?: BlockList): void {
    this.#dirty.set(metadata.digest, metadata)
    if (!list || metadata.size <= limits.minBlockBytes) return
    this.#lists.set(metadata.digest, list)
    this.#dirtyLists.set(metadata.digest, list)
  }

  /** Like `save`, for a change of `usedMs` alone. It may wait for a minute, since builds use the same blobs again and again. */
  saveUse(metadata: BlobMetadata): void {
    if (!this.#dirty.has(metadata.digest)) this.#used.set(metadata.digest, metadata)
  }

  forget(digest: Digest): void {
    this.#used.delete(digest)
    this.#dirty.set(digest, undefined)
    this.#dirtyLists.delete(digest)
  }

  /** Writes the queued changes, or `only` that blob's. It never rejects: a failure is logged, and the changes stay queued. */
  async flush(only?: Digest): Promise<void> {
    if (this.#closing || performance.now() - this.#usesQueuedMs >= useDelayMs) {
      for (const metadata of this.#used.values()) this.save(metadata)
      this.#used.clear()
      this.#usesQueuedMs = performance.now()
    }
    try {
      await (only ? this.#writing.run(() => this.#writePage([], false, [only])) : this.#write([], false))
      this.#failing = false
    } catch (error) {
      if (!this.#failing) this.log.warn({ cause: causeOf(error) }, 'cannot write the index')
      this.#failing = true
    }
  }

  /**
   * Durably writes the generation, together with all queued changes. If the write fails, the new generation still
   * applies in memory until the agent stops.
   */
  setGeneration(generation: Generation): Promise<void> {
    this.generation = generation
    return this.#write([[generationKey, encodeJson(generation)]], true)
  }

  /** Whether the database cannot be written even after it has been opened again, so that only `rebuild` can help. */
  get isBroken(): boolean {
    return this.database === noDatabase || this.#failedWrites > 2
  }

  /**
   * Replaces the database with one that has the metadata of `blobs()`. A block list is restored when its blob is next
   * hashed.
   */
  async rebuild(blobs: () => BlobMetadata[]): Promise<void> {
    await this.#writing.run(async () => {
      if (this.#closing) return
      await this.#updatingLocations
      await this.database.close().catch(() => undefined)
      this.database = noDatabase
      await this.disk.rm(this.path, { recursive: true, force: true })
      this.database = await LevelDatabase.open(this.disk, this.path)
      this.#failedWrites = 0
      for (const metadata of blobs()) this.save(metadata)
    })
    if (this.generation && !this.#closing) await this.setGeneration(this.generation)
  }

  async close(): Promise<void> {
    this.#closing = true
    await this.flush()
    await this.#updatingLocations
    await this.database.close()
  }

  async #savedList(digest: Digest): Promise<BlockList | undefined> {
    try {
      const [entries, crcs] = await Promise.all([listKey, crcsKey].map((keyOf) => this.database.get(keyOf(digest))))
      const list = entries && BlockList.from(entries)
      if (list && crcs?.length === 4 * list.count) list.decodeCrcs(crcs)
      return list
    } catch {
      return undefined
    }
  }

  /** Writes the changes that are queued now, a page at a time to bound memory. `extraChanges` go in the last write. */
  #write(extraChanges: Change[], durable: boolean): Promise<void> {
    return this.#writing.run(async () => {
      for (let left = this.#dirty.size; left > limits.maxBatchIds; left -= limits.maxBatchIds)
        await this.#writePage([], durable)
      await this.#writePage(extraChanges, durable)
    })
  }

  async #writePage(
    extraChanges: Change[],
    durable: boolean,
    digests: Iterable<Digest> = this.#dirty.keys(),
  ): Promise<void> {
    const dirty: { digest: Digest; metadata?: BlobMetadata; list?: BlockList }[] = []
    for (const digest of digests) {
      if (dirty.length === limits.maxBatchIds) break
      const change = { digest, metadata: this.#dirty.get(digest), list: this.#dirtyLists.get(digest) }
      if (this.#dirty.delete(digest)) dirty.push(change)
      this.#dirtyLists.delete(digest)
    }
    const changes = dirty.flatMap(({ digest, metadata, list }): Change[] => {
      const change: Change = [metadataPrefix + digest, metadata && encodeMetadata(metadata)]
      if (metadata && !list) return [change]
      return [change, [listKey(digest), list?.entries()], [crcsKey(digest), list?.encodeCrcs()]]
    })
    if (changes.length + extraChanges.length === 0) return
    const blobChanges = await mapConcurrently(
      dirty.filter(({ metadata, list }) => list ?? !metadata),
      limits.lookupRun,
      async ({ digest, metadata, list }) => {
        const known = metadata ? list : await this.#savedList(digest)
        return known && known.count > 1 ? [{ digest, list: known, removed: !metadata }] : []
      },
    )
    // Block locations are written separately, because a large blob has many, and losing one costs only a fetch.
    this.#updatingLocations = this.#updatingLocations
      .then(() => updateLocations(this.database, blobChanges.flat(), () => this.#closing))
      .catch(() => undefined)
    await this.database.write([...changes, ...extraChanges], { durable }).catch((error: unknown) => {
      if (!LevelDatabase.isUnavailable(error)) this.#failedWrites++
      // What has been queued meanwhile is newer.
      for (const { digest, metadata, list } of dirty) {
        if (!this.#dirty.has(digest)) this.#dirty.set(digest, metadata)
        if (list && this.#dirty.get(digest) && !this.#dirtyLists.has(digest)) this.#dirtyLists.set(digest, list)
      }
      throw error
    })
    this.#failedWrites = 0
  }
}
