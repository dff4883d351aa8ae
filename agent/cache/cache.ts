import { chmod, mkdir, open, rename, rm, stat } from 'node:fs/promises'
import { dirname, join } from 'node:path'
import type { Block, BlockList } from '../../shared/blocks/block-list.ts'
import { withFile } from '../../shared/disk/files.ts'
import { causeOf, ignoreAbsent } from '../../shared/errors.ts'
import type { Digest, OriginPath } from '../../shared/ids.ts'
import type { Log } from '../../shared/log.ts'
import { type FileRecord, type Generation, sameRecord } from '../../shared/record.ts'
import { KeyedMutex, Mutex, sleep } from '../../shared/waiting.ts'
import { CacheIndex, type Facts } from './cache-index.ts'
import { Draft } from './draft.ts'
import { HotBlocks } from './hot-blocks.ts'
import { diskBytesOf, takeInventory } from './inventory.ts'
import { Layout } from './layout.ts'
import { PartialFile } from './partial-file.ts'
import { type CacheBounds, cacheFault, Quota } from './quota.ts'
import type { Claim } from './space.ts'

/** A whole blob in the cache. */
export interface Entry extends Facts {
  readonly claim: Claim
}

/** An open copy. It is not evicted before `close`, and stays readable even if it is weeded. */
export interface CachedFile {
  list: BlockList
  /** Verified. `undefined` means that the copy was damaged, and has left the cache. */
  read: (index: number, options?: { fromDisk: boolean }) => Promise<Block | undefined>
  close: () => Promise<void>
}

/** How often recency is saved, and the floor of free disk looked to. */
const upkeepMs = 2000
/** A new file is synced this much later, when its reader and its swarm no longer need the disk and the CPU. */
const syncDelayMs = 5000

/**
 * Whole blobs, one read-only plain file each, and the partial files of downloads.
 * The books change at once and the files follow, in the same order for each digest.
 */
export class Cache {
  /** Hears of every digest that comes, goes or gets other records. */
  onChange: (digest: Digest) => void = () => undefined
  readonly #entries = new Map<Digest, Entry>()
  readonly #partials = new Map<Digest, Claim>()
  /** The entry that most lately got each name. */
  readonly #named = new Map<OriginPath, Entry>()
  readonly #hot = new HotBlocks()
  readonly #moving = new KeyedMutex()
  readonly #syncing = new Mutex()
  readonly #timer = setInterval(() => void this.#keepUp(), upkeepMs)
  #bytes = 0
  readonly #ending = new AbortController()

  private constructor(
    private readonly layout: Layout,
    private readonly index: CacheIndex,
    private readonly quota: Quota,
    private readonly log: Log,
  ) {
    quota.evict = (claim) => this.#evict(claim)
  }

  static async open(data: string, bounds: CacheBounds, log: Log): Promise<Cache> {
    const { index, saved } = await CacheIndex.open(join(data, 'index'), log)
    try {
      const [layout, quota] = [await Layout.prepare(data), await Quota.open(data, bounds)]
      const { blobs, vanished, partials } = await takeInventory(layout, saved)
      const cache = new Cache(layout, index, quota, log)
      for (const digest of vanished) index.forget(digest)
      for (const { digest, diskBytes } of partials)
        cache.#partials.set(digest, quota.space.add(digest, quota.costOf(diskBytes)))
      for (const facts of blobs) cache.#insert(facts, quota.space.add(facts.digest, quota.costOf(facts.size)))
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

  entry(digest: Digest): Entry | undefined {
    return this.#entries.get(digest)
  }

  entries(): Entry[] {
    return [...this.#entries.values()]
  }

  pathOf(digest: Digest): string {
    return this.layout.blob(digest)
  }

  hotBlock(hash: Uint8Array): Block | undefined {
    return this.#hot.get(hash)
  }

  /** For each block, the cached blobs that may have it among others. */
  blobsWith(hashes: Buffer[]): Promise<Digest[][]> {
    return this.index.blobsWith(hashes)
  }

  /** Keeps it from eviction until the function returned is called. */
  pin({ claim }: Entry): () => void {
    return this.quota.space.pin(claim)
  }

  /** If the entry is still there after `undefined`, its block list was lost, and hashing the file brings that back. */
  async open(entry: Entry): Promise<CachedFile | undefined> {
    const unpin = this.pin(entry)
    try {
      const list = await this.index.blockList(entry)
      const file = list && (await open(this.pathOf(entry.digest)).catch(ignoreAbsent))
      if (!list) entry.stampMs = NaN
      else if (!file) await this.condemn(entry, 'missing')
      if (!list || !file) return undefined
      const unpinFile = this.pin(entry)
      return {
        list,
        read: async (index, options) =>
          (await this.#hot.read(file, list, index, options)) ?? this.condemn(entry, 'damaged'),
        close: () => file.close().finally(unpinFile),
      }
    } finally {
      unpin()
    }
  }

  /** Takes room for all of the blob, or throws a `CacheRefusal`. It resumes from what is there of it. */
  async openPartial({ digest, size }: FileRecord): Promise<PartialFile> {
    const claim = this.#partials.get(digest) ?? this.quota.space.add(digest, 0)
    const reservation = this.quota.reserve(claim)
    this.#partials.set(digest, claim)
    this.quota.space.use(claim)
    try {
      await reservation.extendTo(size)
      return await this.#moving.run(digest, () =>
        PartialFile.open(this.layout.partial(digest), size, reservation, this.#hot),
      )
    } catch (error) {
      await this.#evict(claim).finally(reservation.release)
      return cacheFault(error)
    }
  }

  /** What is left unfinished then counts only for what it has written, and must find room again to resume. */
  async closePartial(partial: PartialFile): Promise<void> {
    const { claim, release } = partial.reservation
    const isLeftover = (): boolean =>
      claim.digest !== undefined && this.#partials.get(claim.digest) === claim && claim.pins === 1
    await partial.close()
    const stats = isLeftover() ? await stat(partial.path).catch(() => undefined) : undefined
    if (stats && isLeftover())
      this.quota.space.resize(claim, Math.min(claim.bytes, this.quota.costOf(diskBytesOf(stats))))
    release()
  }

  /** For a download that the disk has failed: what it has written only takes up room. */
  abandon({ reservation }: PartialFile): Promise<void> {
    return this.#evict(reservation.claim)
  }

  /** Removes what unfinished downloads have left. */
  async dropLeftovers(): Promise<void> {
    await Promise.all([...this.#partials.values()].filter(({ pins }) => pins === 0).map((claim) => this.#evict(claim)))
  }

  newDraft(expectedSize: number | undefined): Promise<Draft> {
    return Draft.create(this.layout.newDraft(), this.quota, expectedSize)
  }

  /** Moves a finished download or draft into the cache. */
  async commit(
    { path, reservation: { claim } }: PartialFile | Draft,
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
      if (this.#partials.get(digest) === claim) this.#partials.delete(digest)
      claim.digest = digest
      this.quota.space.resize(claim, this.quota.costOf(size))
      this.#noteRenaming(record)
      const nowMs = Date.now()
      const entry = this.#insert(
        { digest, size, records: [record], stampMs, synced: false, usedMs: nowMs, checkedMs: nowMs },
        claim,
      )
      this.index.save(entry, list)
      this.onChange(digest)
      this.#syncLater(entry)
    }
    await this.#moving.run(digest, move).catch(cacheFault)
    if (this.#partials.get(digest) === claim) await this.#evict(claim)
    await this.index.flush()
  }

  /** The blob has been asked for, under this record if the tracker has just given it. */
  async noteUse(digest: Digest, record?: FileRecord): Promise<void> {
    const entry = this.entry(digest)
    if (!entry) return
    this.quota.space.use(entry.claim)
    entry.usedMs = Date.now()
    this.index.save(entry)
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
  vouch(entry: Entry, hashed?: { list: BlockList; stampMs: number }): void {
    if (this.entry(entry.digest) !== entry) return
    entry.checkedMs = Date.now()
    this.index.save(entry, hashed?.list)
    if (!hashed || hashed.stampMs === entry.stampMs) return
    entry.stampMs = hashed.stampMs
    this.#syncLater(entry)
  }

  /** A bad copy becomes a miss here, and only here. What is left of it is resumed from, so only bad blocks are fetched. */
  async condemn(entry: Entry, state: 'damaged' | 'missing'): Promise<undefined> {
    const { digest, claim } = entry
    if (this.entry(digest) !== entry) return
    this.log.warn({ digest }, `a cached file is ${state}`)
    if (state === 'missing' || this.#partials.has(digest)) {
      await this.#evict(claim)
    } else {
      this.#remove(entry)
      this.#partials.set(digest, claim)
      await this.#move(digest, () => rename(this.pathOf(digest), this.layout.partial(digest)))
    }
  }

  async close(): Promise<void> {
    this.#ending.abort()
    clearInterval(this.#timer)
    await this.#syncing.run(() => this.index.close())
  }

  #insert(facts: Facts, claim: Claim): Entry {
    const entry = Object.assign(facts, { claim })
    this.#entries.set(entry.digest, entry)
    this.#bytes += entry.size
    this.#name(entry)
    return entry
  }

  #remove(entry: Entry): void {
    this.#entries.delete(entry.digest)
    this.#bytes -= entry.size
    this.#unname(entry)
    this.index.forget(entry.digest)
    this.onChange(entry.digest)
  }

  async #evict(claim: Claim): Promise<void> {
    const { digest } = claim
    // Its room is free only once the file is gone.
    const unpin = this.quota.space.pin(claim)
    this.quota.space.remove(claim)
    const entry = digest && this.entry(digest)
    if (entry?.claim === claim) {
      this.#remove(entry)
      await this.#move(entry.digest, () => rm(this.pathOf(entry.digest), { force: true }))
    } else if (digest && this.#partials.get(digest) === claim) {
      this.#partials.delete(digest)
      await this.#move(digest, () => rm(this.layout.partial(digest), { force: true }))
    }
    unpin()
  }

  /** A file that a fault leaves in place is found again at the next start. */
  async #move(digest: Digest, move: () => Promise<void>): Promise<void> {
    await this.#moving.run(digest, move).catch((error: unknown) => {
      this.log.warn({ digest, cause: causeOf(error) }, 'cannot remove a cached file')
    })
  }

  async #setRecords(entry: Entry, records: FileRecord[]): Promise<void> {
    if (records.length === 0) return this.#evict(entry.claim)
    this.#unname(entry)
    entry.records = records
    this.#name(entry)
    this.index.save(entry)
    this.onChange(entry.digest)
  }

  #name(entry: Entry): void {
    for (const { path } of entry.records) if (path !== undefined) this.#named.set(path, entry)
  }

  #unname(entry: Entry): void {
    for (const { path } of entry.records)
      if (path !== undefined && this.#named.get(path) === entry) this.#named.delete(path)
  }

  /** When a name passes to new content, the old content's records are due to be put to the tracker again. */
  #noteRenaming({ path, digest }: FileRecord): void {
    const earlier = path === undefined ? undefined : this.#named.get(path)
    if (earlier && earlier.digest !== digest) this.onChange(earlier.digest)
  }

  async #keepUp(): Promise<void> {
    await this.quota
      .trim()
      .catch((error: unknown) => this.log.warn({ cause: causeOf(error) }, 'cannot measure the disk'))
    if (!this.#ending.signal.aborted) await this.index.flush()
  }

  /** Nobody waits for this: an unsynced file costs only a hashing after the next start. */
  #syncLater(entry: Entry): void {
    const dueMs = performance.now() + syncDelayMs
    const sync = async (): Promise<void> => {
      const { signal } = this.#ending
      if (performance.now() < dueMs) await sleep(dueMs - performance.now(), signal).catch(() => undefined)
      if (signal.aborted || this.entry(entry.digest) !== entry) return
      await withFile(this.pathOf(entry.digest), 'r', (file) => file.sync()).catch(ignoreAbsent)
      entry.synced = true
      if (this.entry(entry.digest) === entry) this.index.save(entry)
    }
    this.#syncing
      .run(sync)
      .catch((error: unknown) => this.log.warn({ cause: causeOf(error) }, 'cannot sync a cached file'))
  }
}
