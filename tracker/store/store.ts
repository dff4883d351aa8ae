import { inPagesOf } from '../../shared/async/batches.ts'
import { mapConcurrently } from '../../shared/async/concurrency.ts'
import { KeyedMutex } from '../../shared/async/mutex.ts'
import { Notifier } from '../../shared/async/notifier.ts'
import { PeercacheError } from '../../shared/base/errors.ts'
import { limits } from '../../shared/base/limits.ts'
import type { Log } from '../../shared/base/log.ts'
import { formatSize } from '../../shared/config/quantities.ts'
import type { Change, Database } from '../../shared/database/database.ts'
import type { EncodedBlock } from '../../shared/io/compression.ts'
import type { Disk } from '../../shared/io/disk.ts'
import { BlockList } from '../../shared/model/block-list.ts'
import { type Alias, type Digest, hashNames } from '../../shared/model/ids.ts'
import type { FileRecord } from '../../shared/model/record.ts'
import type { TreeBlob } from '../../shared/model/tree.ts'
import type { Dropped } from '../../shared/model/weed-rule.ts'
import type { BlockRef } from '../../shared/rpc/block-refs.ts'
import type { PriorWrite, SharedState } from '../state/shared-state.ts'
import { BlockIndex, keysOf } from './block-index.ts'
import { BlockStore, type NewBlob, type NewBlock } from './block-store.ts'
import { Compactor } from './compactor.ts'
import { DeferredDeletes } from './deferred-deletes.ts'
import { GarbageCollector } from './garbage-collector.ts'
import { type Key, type KeyChange, Keys } from './keys.ts'
import type { PublishedBlobs, PublishedWhole, WholeFile } from './published-blobs.ts'
import { afterWeed, isMarkedSince, type PublishedRecord, Records } from './records.ts'
import { contentChecker, type IncomingUpload, type PublishClaim, type VerifiedBlob } from './upload.ts'
import { Volumes } from './volumes.ts'

export interface StoreBounds {
  /** The limit on the total size of the volumes, in bytes. */
  maxSize?: number
  /** How long a build tool's blob or key is kept after its last use. */
  expireMs: number
}

export interface StoreOptions extends StoreBounds {
  /** Other trackers share the records, so a blob may have a record here and its blocks elsewhere. */
  isReplicated?: boolean
  /** A blob that loses its record keeps its blocks while this returns true. */
  isBeingFetched?: (digest: Digest) => boolean
}

function aliasIn({ aliases }: PublishedRecord, { algo }: PublishClaim): Alias | undefined {
  return algo && aliases?.find((alias) => alias.startsWith(`${hashNames[algo]}:`))
}

const hasAlias = (blob: PublishedRecord, claim: PublishClaim): boolean =>
  !claim.algo || aliasIn(blob, claim) !== undefined

/**
 * The blobs that agents have published to this tracker. A blob for which a method has returned a record is durable: its
 * blocks are stored before it gets a record, and are deleted only after it has lost that record.
 */
export class Store implements PublishedBlobs {
  readonly compactor: Compactor
  readonly garbageCollector: GarbageCollector
  readonly keys: Keys
  readonly records: Records
  readonly blocks: BlockStore
  readonly isReplicated: boolean
  /** Emitted when blobs have lost their records. */
  readonly recordsDropped = new Notifier<[digests: Digest[]]>()
  readonly #changing = new KeyedMutex()

  private constructor(
    readonly volumes: Volumes,
    readonly deferredDeletes: DeferredDeletes,
    index: BlockIndex,
    state: SharedState,
    { expireMs, isReplicated = false }: StoreOptions,
    log: Log,
  ) {
    this.isReplicated = isReplicated
    this.garbageCollector = new GarbageCollector(this, volumes, log)
    this.blocks = new BlockStore(volumes, index, (bytes) => this.garbageCollector.makeRoom(bytes), log)
    this.compactor = new Compactor(this.blocks, volumes)
    this.records = new Records(state, expireMs)
    this.keys = new Keys(state, expireMs, (digests) => this.use(digests))
  }

  static async open(
    disk: Disk,
    directory: string,
    database: Database,
    state: SharedState,
    options: StoreOptions,
    log: Log,
  ): Promise<Store> {
    return new Store(
      await Volumes.open(disk, directory, database, options.maxSize),
      await DeferredDeletes.open(database, options.isBeingFetched ?? (() => false)),
      await BlockIndex.open(database),
      state,
      options,
      log,
    )
  }

  /**
   * Throws if the index is known to lack part of what the volumes hold. `data` is the directory that the error names.
   */
  async requireCompleteIndex(data: string): Promise<void> {
    if ((await this.volumes.isAdopting()) || (await this.volumes.hasUnknownVolumes()))
      throw new PeercacheError(
        'invalid',
        `the index of ${data} does not know all its volumes; run: peercache check --data ${data}`,
      )
  }

  /** Prepares the store to serve, and starts its garbage collector. */
  async start(): Promise<void> {
    await this.blocks.markTruncatedBlocksLost()
    this.garbageCollector.start()
  }

  get totalBytes(): number {
    return this.volumes.totalBytes
  }

  /** Throws if a build tool's value of that size would evict too much. */
  requireRoomForValue(size: number): void {
    const maxBytes = this.volumes.capacityBytes * limits.valueShare
    if (size > maxBytes)
      throw new PeercacheError(
        'full',
        `a value may take a quarter of the tracker's store, which is ${formatSize(maxBytes)}`,
      )
  }

  async find(digest: Digest): Promise<FileRecord | undefined> {
    return (await this.records.findRecords([digest]))[0]
  }

  async blockList(digest: Digest): Promise<BlockList | undefined> {
    return (await this.blockLists([digest]))[0]
  }

  blockLists(digests: readonly Digest[]): Promise<(BlockList | undefined)[]> {
    return this.blocks.index.lists(digests)
  }

  readBlock(_: Digest, list: BlockList, index: number): Promise<EncodedBlock | undefined> {
    return this.blocks.read(list.hash(index))
  }

  readMany(
    refs: readonly BlockRef[],
    lists: readonly (BlockList | undefined)[],
  ): Promise<(EncodedBlock | undefined)[]> {
    return this.blocks.readMany(refs.map(({ index }, position) => lists[position]?.hashInHex(index) ?? ''))
  }

  /** Whether each blob is stored whole and durably in this tracker's own volumes. */
  holds(digests: readonly Digest[]): Promise<boolean[]> {
    return this.#changing.run(digests, () => this.#areWhole(digests))
  }

  /** Stores a blob whose pinned blocks were copied from another tracker. */
  storeCopy(newBlob: NewBlob): Promise<void> {
    return this.#changing.run(newBlob.digest, () => this.blocks.keep([newBlob]))
  }

  /** Deletes this tracker's copy of blobs that other trackers hold. Their records stay. */
  dropLocalCopies(digests: readonly Digest[]): Promise<void> {
    return this.#changing.run(digests, () => this.blocks.drop(digests))
  }

  renew(claims: readonly PublishClaim[], { thorough } = { thorough: false }): Promise<(FileRecord | undefined)[]> {
    const digests = claims.map(({ digest }) => digest)
    return this.#changing.run(digests, async () => {
      const blobs = await this.records.find(digests)
      const recorded = claims.filter((claim, position) => blobs[position] && hasAlias(blobs[position], claim))
      const present = await this.#stored(recorded, thorough)
      const records = await this.records.renew(present)
      const renewed = new Set(present)
      return claims.map((claim) => (renewed.has(claim) ? records.get(claim.digest) : undefined))
    })
  }

  /**
   * See `PublishedBlobs.use`. `findElsewhere` is given the blobs that have a record but are not whole here, and returns
   * those that other trackers hold.
   */
  async use(
    digests: readonly Digest[],
    findElsewhere?: (digests: Digest[]) => Promise<Set<Digest>>,
  ): Promise<(FileRecord | undefined)[]> {
    const records = await this.records.use([...new Set(digests)])
    if (this.isReplicated || this.blocks.hasDamage) {
      const recorded = [...records.keys()]
      const whole = await this.#areWhole(recorded)
      const absent = recorded.filter((_, position) => !whole[position])
      const elsewhere = await findElsewhere?.(absent)
      for (const digest of absent) if (!elsewhere?.has(digest)) records.delete(digest)
    }
    return digests.map((digest) => records.get(digest))
  }

  async useBlocks(blobs: readonly TreeBlob[]): Promise<Map<Digest, number>> {
    const { blocks, volumes } = this
    const [{ failedSyncs }, short] = [blocks, blobs.filter(({ size }) => size <= limits.maxBlockBytes)]
    const entries = await blocks.index.entriesOf(
      short.map(({ digest }) => digest),
      { mayMiss: true },
    )
    const used = short.flatMap((blob, at) =>
      entries[at]?.uses && entries[at].place ? { ...blob, uses: entries[at].uses, place: entries[at].place } : [],
    )
    if (used.length === 0) return new Map()
    // A block that no blob with a record uses has been removed, or has expired, and must not come back.
    const deadUses = await this.#usesWithoutRecord(used.map(({ digest }) => digest))
    const placed = used.filter(({ digest, uses }) => uses > (deadUses.get(digest) ?? 0))
    const lengths = await mapConcurrently(placed, 4, ({ place }) => volumes.plainLengthAt(place))
    const found = placed
      .filter(({ size }, at) => size === lengths[at])
      .map(({ digest, size }) => ({
        digest,
        size,
        list: BlockList.ofBlock(digest, size),
        executable: false,
        cached: true,
        failedSyncs,
        isChunk: true,
      }))
      .filter(({ list }) => blocks.isWhole(list))
    const records = found.length > 0 ? await this.#commit(found).catch(() => []) : []
    return new Map(records.map(({ digest, size }) => [digest, size]))
  }

  async publish(claim: PublishClaim, upload: IncomingUpload, onChecked: (bytes: number) => void): Promise<FileRecord> {
    const [blob] = await this.records.find([claim.digest])
    const known = blob && hasAlias(blob, claim) ? await this.blockList(claim.digest) : undefined
    const [record] = await this.#commit([
      { tree: blob?.tree, alias: blob && aliasIn(blob, claim), ...(await upload.check(claim, known, onChecked)) },
    ])
    return record as FileRecord
  }

  async publishWhole(files: readonly WholeFile[], keyChanges: readonly KeyChange[] = []): Promise<PublishedWhole> {
    const { failedSyncs } = this.blocks
    const blocks: NewBlock[] = []
    const blobs = files.map(({ claim, content, encoded }): VerifiedBlob => {
      const { list } = content
      const { update, finish } = contentChecker(claim, list.size)
      content.blocks.forEach((block, index) => {
        update(block)
        blocks.push({ key: list.hashInHex(index), block, encoded })
      })
      const { size, tree, alias } = finish(content.digest)
      const { digest, executable, ttlMs, cached, label, publisher } = claim
      return { digest, executable, ttlMs, cached, label, publisher, size, tree, alias, list, failedSyncs }
    })
    const unpin = this.blocks.pin(...blobs.map(({ list }) => list))
    try {
      await this.blocks.addMissing(blocks)
      let records: FileRecord[] = []
      const write: PriorWrite = async (changes) => void (records = await this.#commit(blobs, changes))
      const digests = new Set(blobs.map(({ digest }) => digest))
      const outcomes = await this.keys.change(keyChanges, { digests, write })
      return { records, outcomes }
    } finally {
      unpin()
    }
  }

  /**
   * Deletes the keys and records that the weed selects, and expired records. Returns the totals. `step` is called
   * regularly, and may throw to cancel. `refSerial` is the serial at which the weed has read the refs.
   */
  async weed(
    isSelected: (record: FileRecord) => boolean,
    dryRun: boolean,
    step: () => void,
    refSerial = 0,
  ): Promise<Dropped & { keys: number }> {
    const isKeySelected = ({ digest, usedMs }: Key): boolean =>
      isSelected({ digest, size: 0, timeMs: usedMs, executable: false, cached: true })
    const dropped = { files: 0, bytes: 0, keys: await this.keys.weed(isKeySelected, dryRun, limits.maxBatchIds, step) }
    const weeded = (digest: Digest, blob: PublishedRecord): PublishedRecord | undefined =>
      isMarkedSince(blob, refSerial) ? blob : afterWeed(digest, blob, isSelected)
    const touched = new Map<Digest, PublishedRecord>()
    const flush = async (): Promise<void> => {
      const wouldDrop = (): PublishedRecord[] =>
        [...touched].filter(([digest, blob]) => !this.records.isAlive(weeded(digest, blob))).map(([, blob]) => blob)
      // `revise` tests each blob again, because a build may have republished it since the scan read it.
      for (const { size } of dryRun ? wouldDrop() : await this.revise([...touched.keys()], weeded)) {
        dropped.files++
        dropped.bytes += size
      }
      touched.clear()
    }
    for await (const [digest, blob] of this.records.all()) {
      step()
      if (this.records.isAlive(blob) && weeded(digest, blob) === blob) continue
      if (touched.set(digest, blob).size === limits.maxBatchIds) await flush()
    }
    await flush()
    return dropped
  }

  /**
   * Runs `Records.revise`, and then deletes the blocks of each blob that is left without a record. Without `force`, the
   * delete is deferred while an agent is fetching the blob. Returns the records that were deleted.
   */
  revise(
    digests: readonly Digest[],
    revise: (digest: Digest, blob: PublishedRecord) => PublishedRecord | undefined,
    { force } = { force: false },
  ): Promise<PublishedRecord[]> {
    return this.#changing.run(digests, async () => {
      const gone = await this.records.revise(digests, revise)
      const left = await this.records.find(digests)
      const unrecorded = digests.filter((_, position) => !left[position])
      const deferred = new Set(force ? [] : unrecorded.filter((digest) => this.deferredDeletes.shouldDefer(digest)))
      await this.blocks.drop(unrecorded.filter((digest) => !deferred.has(digest)))
      await this.deferredDeletes.setDeferred(digests, deferred)
      if (gone.length > 0) this.recordsDropped.emit(unrecorded)
      return gone
    })
  }

  /** Deletes the given blobs that have no record, and returns the digests of the rest. */
  async dropUnrecorded(digests: readonly Digest[]): Promise<Digest[]> {
    const blobs = await this.records.find(digests)
    await this.revise(
      digests.filter((_, position) => !blobs[position]),
      (_, blob) => blob,
    )
    return digests.filter((_, position) => blobs[position])
  }

  /**
   * Deletes every stored blob that has no record. Such blobs are left by another tracker's weed, or by a crash between
   * changing a blob's blocks and changing its record.
   */
  async dropOrphans(step: () => void): Promise<void> {
    for await (const page of inPagesOf(this.blocks.index.allLists(), limits.maxBatchIds)) {
      step()
      await this.dropUnrecorded(page.map(([digest]) => digest))
    }
  }

  /** Runs the deferred deletes that are due, or with `force` all of them. Returns whether there were any. */
  async runDeferredDeletes({ force } = { force: false }): Promise<boolean> {
    const over = this.deferredDeletes.all.filter((digest) => force || !this.deferredDeletes.shouldDefer(digest))
    if (over.length > 0) await this.revise(over, (_, blob) => blob, { force })
    return over.length > 0
  }

  async close(): Promise<void> {
    await this.garbageCollector.close()
    await this.blocks.close()
  }

  /** Counts the uses of each block by those blobs, and by deferred deletes, that still have a block list but no record. */
  async #usesWithoutRecord(digests: Digest[]): Promise<Map<string, number>> {
    const all = [...new Set([...digests, ...this.deferredDeletes.all])]
    const [lists, records] = await Promise.all([this.blocks.index.lists(all), this.records.find(all)])
    const uses = new Map<string, number>()
    for (const [at, list] of lists.entries())
      for (const key of list && !records[at] ? keysOf(list) : []) uses.set(key, (uses.get(key) ?? 0) + 1)
    return uses
  }

  async #areWhole(digests: readonly Digest[]): Promise<boolean[]> {
    return (await this.blocks.index.lists(digests)).map((list) => list !== undefined && this.blocks.isWhole(list))
  }

  /** Returns those of the claims, whose blobs have records, that need not be sent again. */
  async #stored(claims: PublishClaim[], thorough: boolean): Promise<PublishClaim[]> {
    const lists = await this.blocks.index.lists(claims.map(({ digest }) => digest))
    const isIntact = async (list: BlockList | undefined): Promise<boolean> => {
      for (let index = 0; list && list.size <= limits.segmentBytes && index < list.count; index++)
        if (!(await this.blocks.hasIntact(list.hash(index), { durable: true }))) return false
      return true
    }
    const whole = lists.map((list) => (list && this.blocks.isWhole(list) ? list : undefined))
    const intact = thorough ? await mapConcurrently(whole, 4, isIntact) : undefined
    return claims.filter((_, position) => (whole[position] ? (intact?.[position] ?? true) : this.isReplicated))
  }

  /** Stores the blobs' block lists and records. Where the records are in the index, one write has both, and `others`. */
  async #commit(blobs: VerifiedBlob[], others: readonly Change[] = []): Promise<FileRecord[]> {
    const digests = blobs.map(({ digest }) => digest)
    const records = await this.#changing.run(digests, () =>
      this.records.add(blobs, (changes) => this.blocks.keep(blobs, [...changes, ...others])),
    )
    if (digests.some((digest) => !records.has(digest)))
      throw new PeercacheError('failed', "the blob's --ttl ended before it was stored")
    return digests.map((digest) => records.get(digest) as FileRecord)
  }
}
