import { chmod, mkdir, open, rename, rm, stat, writeFile } from 'node:fs/promises'
import { dirname, join } from 'node:path'
import { causeOf, systemCode } from '../../shared/base/errors.ts'
import { limits } from '../../shared/base/limits.ts'
import type { Log } from '../../shared/base/log.ts'
import { workerPool } from '../../shared/io/worker-pool.ts'
import type { Block, BlockList } from '../../shared/model/block-list.ts'
import type { Digest } from '../../shared/model/ids.ts'
import { type FileRecord, type Generation, sameRecord } from '../../shared/model/record.ts'
import { type BlobMetadata, CacheIndex } from './cache-index.ts'
import { DigestLock } from './digest-lock.ts'
import { HotBlocks } from './hot-blocks.ts'
import { takeInventory } from './inventory.ts'
import { Layout } from './layout.ts'
import { Names } from './names.ts'
import type { PartialFile } from './partial-file.ts'
import { Partials } from './partials.ts'
import { type CacheBounds, cacheFault, Quota } from './quota.ts'
import type { Allocation } from './space.ts'
import { StagingFile } from './staging-file.ts'
import { Syncer } from './syncer.ts'

/** A whole blob in the cache. */
export interface CachedBlob extends BlobMetadata {
  readonly allocation: Allocation
}

/** An open copy. It is not evicted before `close`, and stays readable even if it is weeded. */
export interface CachedFile {
  list: BlockList
  /** Verified. `undefined` means that the copy was damaged, and has left the cache. */
  read: (index: number, options?: { fromDisk: boolean }) => Promise<Block | undefined>
  close: () => Promise<void>
}

/** Whoever has a link to a file can take away the right to read it. */
function ignoreUnreadable(error: unknown): undefined {
  if (systemCode(error) === 'ENOENT' || systemCode(error) === 'EACCES') return undefined
  throw error
}

/** How often recency is saved, and the floor of free disk looked to. */
const upkeepMs = 2000

/** Whole blobs, one read-only plain file each. The books change at once, and the files follow. */
export class Cache {
  readonly partials: Partials
  /** Since the agent started. */
  readonly dropped = { evicted: 0, damaged: 0 }
  readonly #listeners: ((digest: Digest) => void)[] = []
  readonly #entries = new Map<Digest, CachedBlob>()
  readonly #names = new Names()
  readonly #hot = new HotBlocks()
  readonly #lock: DigestLock
  readonly #syncer: Syncer<CachedBlob>
  readonly #timer = setInterval(() => void this.#keepUp(), upkeepMs)
  #bytes = 0
  #closed = false
  #rushes = 0
  #flushedMs = 0

  private constructor(
    private readonly layout: Layout,
    private readonly index: CacheIndex,
    private readonly quota: Quota,
    private readonly log: Log,
  ) {
    quota.evict = (allocation) => {
      this.dropped.evicted++
      return this.#evict(allocation)
    }
    this.#lock = new DigestLock(log)
    this.partials = new Partials(layout, quota, this.#lock, this.#hot)
    this.#syncer = new Syncer(
      this.#lock,
      (entry) => (this.entry(entry.digest) === entry ? this.pathOf(entry.digest) : undefined),
      (entry) => index.save(Object.assign(entry, { synced: true })),
      (entry, error) => this.dropUnwritten(entry, causeOf(error)),
      () => this.isRushed,
    )
  }

  static async open(data: string, bounds: CacheBounds, log: Log): Promise<Cache> {
    const { index, saved } = await CacheIndex.open(join(data, 'index'), log)
    try {
      const [layout, quota] = [await Layout.prepare(data), await Quota.open(data, bounds)]
      const { blobs, vanished, partials } = await takeInventory(layout, saved)
      const cache = new Cache(layout, index, quota, log)
      for (const digest of vanished) index.forget(digest)
      for (const { digest, diskBytes } of partials) cache.partials.found(digest, diskBytes)
      for (const metadata of blobs)
        cache.#insert(metadata, quota.space.add(metadata.digest, quota.costOf(metadata.size)))
      await cache.#keepUp()
      return cache
    } catch (error) {
      await index.close()
      throw error
    }
  }

  /** `bytes` are the blobs' own. `diskBytes`, which `maxBytes` bounds, are whole units, and count unfinished files too. */
  get usage(): { bytes: number; files: number; diskBytes: number; maxBytes: number } {
    const { usedBytes, maxBytes } = this.quota.space
    return { bytes: this.#bytes, files: this.#entries.size, diskBytes: usedBytes, maxBytes }
  }

  /** The latest generation whose weed has been applied. */
  get generation(): Generation | undefined {
    return this.index.generation
  }

  setGeneration(generation: Generation): Promise<void> {
    return this.index.setGeneration(generation).catch(cacheFault)
  }

  /** Where the blobs are, in a folder for each first two digits. */
  get directory(): string {
    return this.layout.blobs
  }

  get minFreeBytes(): number {
    return this.quota.minFreeBytes
  }

  /** Resolves with why a file cannot be written here, if it cannot. */
  async tryWriting(): Promise<string | undefined> {
    const path = this.layout.newStagingFile()
    return writeFile(path, 'peercache')
      .then(() => undefined, causeOf)
      .finally(() => rm(path, { force: true }).catch(() => undefined))
  }

  /** What a file of that size counts for. */
  costOf(size: number): number {
    return this.quota.costOf(size)
  }

  /** Whether someone waits for thousands of files to come. Bookkeeping that can wait a few seconds then does. */
  get isRushed(): boolean {
    return this.#rushes > 0
  }

  async rush<T>(work: () => Promise<T>): Promise<T> {
    this.#rushes++
    return work().finally(() => this.#rushes--)
  }

  /** `listener` hears of every digest that comes, goes or gets other records. */
  listen(listener: (digest: Digest) => void): void {
    this.#listeners.push(listener)
  }

  entry(digest: Digest): CachedBlob | undefined {
    return this.#entries.get(digest)
  }

  entries(): CachedBlob[] {
    return [...this.#entries.values()]
  }

  pathOf(digest: Digest): string {
    return this.layout.blob(digest)
  }

  /** `undefined` if the index has lost it. */
  blockList(entry: CachedBlob): Promise<BlockList | undefined> {
    return this.index.blockList(entry)
  }

  hotBlock(hash: Uint8Array): Block | undefined {
    return this.#hot.get(hash)
  }

  /** For each block, the cached blobs that may have it among others. */
  blobsWith(hashes: Buffer[]): Promise<Digest[][]> {
    return this.index.blobsWith(hashes)
  }

  /** Keeps it from eviction until the function returned is called. */
  pin({ allocation }: CachedBlob): () => void {
    return this.quota.space.pin(allocation)
  }

  /** If the entry is still there after `undefined`, its block list was lost, and hashing the file brings that back. */
  async open(entry: CachedBlob): Promise<CachedFile | undefined> {
    const unpin = this.pin(entry)
    try {
      const list = await this.index.blockList(entry)
      const file = list && (await open(this.pathOf(entry.digest)).catch(ignoreUnreadable))
      if (!list) entry.stampMs = NaN
      else if (!file) await this.markCorrupt(entry, 'missing')
      if (!list || !file) return undefined
      const unpinFile = this.pin(entry)
      return {
        list,
        read: async (index, options) =>
          (await this.#hot.read(file, list, index, options)) ?? this.markCorrupt(entry, 'damaged'),
        close: () => file.close().finally(unpinFile),
      }
    } finally {
      unpin()
    }
  }

  newStagingFile(expectedSize: number | undefined): Promise<StagingFile> {
    return StagingFile.create(this.layout.newStagingFile(), this.quota, expectedSize)
  }

  /** Moves a finished download or draft into the cache. */
  async commit(
    { path, reservation: { allocation } }: PartialFile | StagingFile,
    list: BlockList,
    record: FileRecord,
  ): Promise<void> {
    const { digest, size } = record
    const move = async (): Promise<void> => {
      if (this.entry(digest)) return
      await mkdir(dirname(this.pathOf(digest)), { recursive: true })
      await chmod(path, 0o444)
      const stampMs = (await stat(path)).mtimeMs
      await rename(path, this.pathOf(digest))
      this.partials.forget(digest, allocation)
      allocation.digest = digest
      this.quota.space.resize(allocation, this.quota.costOf(size))
      this.#admit(record, list, allocation, stampMs)
    }
    await this.#lock.run(digest, move).catch(cacheFault)
    await this.partials.evict(allocation)
  }

  /** Caches short blobs that are all at hand, or throws a `CacheRefusal`. `onEntry` sees each before it could be evicted. */
  async addAll(
    files: { record: FileRecord; list: BlockList; blocks: Block[] }[],
    { hot, onEntry }: { hot: boolean; onEntry?: (entry: CachedBlob) => void },
  ): Promise<void> {
    const { quota } = this
    const distinct = new Map(files.map((file) => [file.record.digest, file]))
    const room = quota.reserve(quota.space.add(undefined, 0))
    const add = async (): Promise<void> => {
      const fresh = [...distinct.values()].filter(({ record }) => !this.entry(record.digest))
      const contents = fresh.map(({ record, blocks }) => ({
        path: this.pathOf(record.digest),
        chunks: blocks.map(({ bytes }) => bytes),
      }))
      const stampsMs = fresh.length > 0 ? await workerPool.writeFiles(contents) : []
      for (const [position, { record, list, blocks }] of fresh.entries()) {
        const cost = quota.costOf(record.size)
        quota.space.resize(room.allocation, room.allocation.bytes - cost)
        this.#admit(record, list, quota.space.add(record.digest, cost), stampsMs[position] ?? NaN)
        if (hot) for (const block of blocks) this.#hot.add(block)
      }
      for (const digest of distinct.keys()) {
        const entry = this.entry(digest)
        if (entry) onEntry?.(entry)
      }
    }
    try {
      await room.extendTo([...distinct.values()].reduce((sum, { record }) => sum + quota.costOf(record.size), 0))
      await this.#lock.run([...distinct.keys()], add).catch(cacheFault)
    } finally {
      quota.space.remove(room.allocation)
      room.release()
    }
  }

  /** Resolves once what has changed would survive a crash of the agent. */
  flush(): Promise<void> {
    return this.index.flush()
  }

  touch(entry: CachedBlob): void {
    this.quota.space.use(entry.allocation)
    entry.usedMs = Date.now()
    this.index.save(entry)
  }

  /** That block of it has just been read and verified. */
  noteRead(entry: CachedBlob, block: Block): void {
    this.touch(entry)
    this.#hot.add(block)
  }

  /** Their `lent` has been set. A file that is not synced yet would be hashed after a crash anyway. */
  async noteExported(entries: CachedBlob[]): Promise<void> {
    for (const entry of entries) if (this.entry(entry.digest) === entry) this.index.save(entry)
    if (entries.some(({ synced }) => synced)) await this.index.flush()
  }

  /** The blob has been asked for, under this record if the tracker has just given it. */
  async noteUse(digest: Digest, record?: FileRecord): Promise<void> {
    const entry = this.entry(digest)
    if (!entry) return
    this.touch(entry)
    const known = entry.records.find(({ path }) => path === record?.path)
    if (!record || (known?.timeMs === record.timeMs && known.executable === record.executable)) return
    this.#noteRenaming(record)
    await this.#setRecords(entry, [record, ...entry.records.filter((other) => other !== known)])
    await this.index.flush()
  }

  /** Content goes with its last record. */
  async replaceRecord(stale: FileRecord, successor?: FileRecord): Promise<void> {
    const entry = this.entry(stale.digest)
    if (!entry) return
    const others = entry.records.filter((record) => !sameRecord(record, stale))
    await this.#setRecords(
      entry,
      successor ? [successor, ...others.filter(({ path }) => path !== successor.path)] : others,
    )
  }

  /** All of the file has just been hashed, and was right. */
  markVerified(entry: CachedBlob, hashed?: { list: BlockList; stampMs: number }): void {
    if (this.entry(entry.digest) !== entry) return
    entry.checkedMs = Date.now()
    this.index.save(entry, hashed?.list)
    if (!hashed || hashed.stampMs === entry.stampMs) return
    Object.assign(entry, { stampMs: hashed.stampMs, synced: false })
    this.#syncer.add(entry)
  }

  /** A bad copy becomes a miss here, and only here. What is left of it is resumed from, so only bad blocks are fetched. */
  async markCorrupt(entry: CachedBlob, state: 'damaged' | 'missing'): Promise<undefined> {
    const { digest, allocation } = entry
    if (this.entry(digest) !== entry) return
    this.dropped.damaged++
    this.log.warn({ digest }, `a cached file is ${state}`)
    if (state === 'missing' || this.partials.has(digest)) {
      await this.#evict(allocation)
    } else {
      this.#remove(entry)
      await this.partials.adopt(digest, allocation)
    }
  }

  /** Resolves once the file is on the disk, or has left the cache. */
  async sync(entry: CachedBlob): Promise<void> {
    if (!entry.synced) await this.#syncer.syncNow(entry)
  }

  /**
   * For a file that the kernel could not write to the disk. Its pages read back right until the kernel drops them, so no
   * hash shows what is wrong, and nothing of it can be resumed from.
   */
  async dropUnwritten(entry: CachedBlob, cause: string): Promise<void> {
    if (this.entry(entry.digest) !== entry) return
    this.dropped.damaged++
    this.log.warn({ digest: entry.digest, cause }, 'cannot sync a cached file; dropping it')
    await this.#evict(entry.allocation)
  }

  async close(): Promise<void> {
    this.#closed = true
    clearInterval(this.#timer)
    await this.#syncer.close()
    await this.index.close()
  }

  #admit(record: FileRecord, list: BlockList, allocation: Allocation, stampMs: number): void {
    const { digest, size } = record
    const nowMs = Date.now()
    this.#noteRenaming(record)
    const entry = this.#insert(
      { digest, size, records: [record], stampMs, synced: false, exported: false, usedMs: nowMs, checkedMs: nowMs },
      allocation,
    )
    this.index.save(entry, list)
    this.#tell(digest)
    this.#syncer.add(entry)
  }

  #tell(digest: Digest): void {
    for (const listener of this.#listeners) listener(digest)
  }

  #insert(metadata: BlobMetadata, allocation: Allocation): CachedBlob {
    const entry = Object.assign(metadata, { allocation })
    this.#entries.set(entry.digest, entry)
    this.#bytes += entry.size
    this.#names.add(entry)
    return entry
  }

  #remove(entry: CachedBlob): void {
    this.#entries.delete(entry.digest)
    this.#bytes -= entry.size
    this.#names.remove(entry)
    this.index.forget(entry.digest)
    this.#tell(entry.digest)
  }

  async #evict(allocation: Allocation): Promise<void> {
    const entry = allocation.digest && this.entry(allocation.digest)
    if (entry?.allocation !== allocation) return this.partials.evict(allocation)
    this.#remove(entry)
    await this.quota.vacate(allocation, () =>
      this.#lock.runBestEffort(entry.digest, () => rm(this.pathOf(entry.digest), { force: true })),
    )
  }

  async #setRecords(entry: CachedBlob, records: FileRecord[]): Promise<void> {
    if (records.length === 0) return this.#evict(entry.allocation)
    this.#names.remove(entry)
    entry.records = records
    this.#names.add(entry)
    this.index.save(entry)
    this.#tell(entry.digest)
  }

  /** When a name passes to new content, the old content's records are due to be put to the tracker again. */
  #noteRenaming(record: FileRecord): void {
    const ousted = this.#names.ousted(record)
    if (ousted) this.#tell(ousted.digest)
  }

  async #keepUp(): Promise<void> {
    await this.quota
      .trim()
      .catch((error: unknown) => this.log.warn({ cause: causeOf(error) }, 'cannot measure the disk'))
    if (this.isRushed && performance.now() - this.#flushedMs < limits.bulkDelayMs) return
    this.#flushedMs = performance.now()
    if (!this.#closed) await this.index.flush()
  }
}
