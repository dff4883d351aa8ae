import { causeOf, isAbsent } from '../../shared/base/errors.ts'
import type { Disk } from '../../shared/io/disk.ts'
import { withFile, writeAt } from '../../shared/io/files.ts'
import type { Block, BlockList } from '../../shared/model/block-list.ts'
import type { Digest } from '../../shared/model/ids.ts'
import { type IncomingBlock, verifiedAlready } from '../../shared/model/incoming-block.ts'
import type { FileRecord } from '../../shared/model/record.ts'
import type { BundleReceiverHandle } from '../../shared/stream/streams.ts'
import { type AddOptions, type BatchPlan, BlobBatch, type NewBlob, planBatch } from './blob-batch.ts'
import type { CacheIndex } from './cache-index.ts'
import type { DigestLock } from './digest-lock.ts'
import type { CacheEntries } from './entries.ts'
import type { Evictor } from './evictor.ts'
import type { Layout } from './layout.ts'
import type { Packs } from './packs.ts'
import type { PartialFile } from './partial-file.ts'
import { cacheFault, type Quota } from './quota.ts'
import type { Allocation, PartialAllocations } from './space.ts'
import { StagingFile } from './staging-file.ts'
import type { Syncer } from './syncer.ts'

interface CacheWriterDeps {
  disk: Disk
  entries: CacheEntries
  evictor: Pick<Evictor, 'removePartial'>
  index: Pick<CacheIndex, 'flush'>
  layout: Layout
  lock: DigestLock
  packs: Pick<Packs, 'add'>
  partialAllocations: PartialAllocations
  quota: Quota
  syncer: Pick<Syncer, 'add'>
}

/** A verified blob that is entirely in memory. */
export interface WholeBlob {
  record: FileRecord
  list: BlockList
  blocks: Block[]
}

/** A blob whose blocks are all in memory, as they arrived. */
export interface IncomingBlob<Incoming extends IncomingBlock = IncomingBlock> extends NewBlob {
  blocks: readonly Incoming[]
}

/** Puts verified blobs into the cache. A blob gets its entry only once its file is complete and in place. */
export class CacheWriter {
  constructor(private readonly deps: CacheWriterDeps) {}

  newStagingFile(expectedSize: number | undefined): Promise<StagingFile> {
    const { disk, layout, quota } = this.deps
    return StagingFile.create(disk, layout, quota, expectedSize)
  }

  /** Moves a finished download or staging file into the cache. */
  async commit(file: PartialFile | StagingFile, list: BlockList, record: FileRecord): Promise<void> {
    const { disk, entries, evictor, layout, lock, partialAllocations, quota, syncer } = this.deps
    const [{ path }, { allocation }, { digest, size }] = [file, file.reservation, record]
    const move = async (): Promise<void> => {
      if (entries.get(digest)) return
      // The file has just been written, so these two calls find its inode in memory, and need no I/O thread.
      disk.chmodSync(path, 0o444)
      const stampMs = disk.statSync(path)?.mtimeMs ?? NaN
      await disk.rename(path, layout.blob(digest)).catch(async (error: unknown) => {
        if (!isAbsent(error)) throw error
        await layout.makeDirectoryOf(digest)
        await disk.rename(path, layout.blob(digest))
      })
      if (partialAllocations.get(digest) === allocation) partialAllocations.delete(digest)
      allocation.digest = digest
      quota.space.resize(allocation, quota.costOf(size))
      syncer.add(entries.add(record, list, { allocation, stampMs, pack: undefined, offset: 0 }))
    }
    await lock.run(digest, move).catch(cacheFault)
    // If the blob was cached by other means meanwhile, the partial file is still there.
    await evictor.removePartial(allocation)
  }

  /** Caches short blobs whose blocks are all in memory, or throws a `CacheRefusal`. */
  async addAll(blobs: readonly WholeBlob[], options: AddOptions = {}): Promise<void> {
    const distinct = new Map(blobs.map((blob) => [blob.record.digest, blob]))
    await this.addIncoming(
      [...distinct.values()].map(({ record, list, blocks }) => ({ record, list, blocks: blocks.map(verifiedAlready) })),
      options,
    )
  }

  /**
   * Like `addAll`, for distinct blobs that it verifies first. If a block is wrong, it caches none of them, and returns
   * that block.
   */
  async addIncoming<Incoming extends IncomingBlock>(
    blobs: readonly IncomingBlob<Incoming>[],
    options: AddOptions,
  ): Promise<Incoming | undefined> {
    const { disk, entries, quota } = this.deps
    return this.#whileReserved(blobs, options, async (planOfAll, reserved) => {
      const uncached = blobs.filter(({ record }) => {
        const entry = entries.get(record.digest)
        if (entry) options.onEntry?.(entry)
        return !entry
      })
      if (uncached.length === 0) return undefined
      const plan = uncached.length === blobs.length ? planOfAll : planBatch(quota, uncached, options)
      const [batch, blocks] = [new BlobBatch(this.deps, plan, options), [] as Incoming[]]
      for (const blob of batch.blobs) for (const block of blob.blocks) blocks.push(block)
      const written = await disk.writeFiles(batch.files, blocks)
      if ('wrong' in written) return blocks[written.wrong]
      for (const block of blocks) block.isWritten = true
      batch.addEntries(written, reserved)
      return undefined
    })
  }

  /**
   * Caches distinct blobs that are next in a stream, all or none, and returns whether it did. None of them may be empty, and
   * those that are too short to be cut must come last. It does not call `write` if one of them is cached already.
   */
  addStreamed(blobs: readonly NewBlob[], options: AddOptions, write: BundleReceiverHandle['write']): Promise<boolean> {
    const { entries } = this.deps
    return this.#whileReserved(blobs, options, async (plan, reserved) => {
      if (blobs.some(({ record }) => entries.get(record.digest))) return false
      const batch = new BlobBatch(this.deps, plan, options)
      const written = await write({ ...batch.files, ...batch.expectedBlocks() })
      if (!written || 'wrong' in written) return false
      batch.addEntries(written, reserved)
      return true
    })
  }

  /** Resolves once the entries so far, or `only` that one, would survive a crash of the agent. */
  flush(only?: Digest): Promise<void> {
    return this.deps.index.flush(only)
  }

  /** Writes a small test file. Resolves with the cause if that fails, and otherwise with `undefined`. */
  async tryWriting(): Promise<string | undefined> {
    const { disk, layout } = this.deps
    const path = layout.newStagingFile()
    return layout
      .withDirectories(() => withFile(disk, path, 'w', (file) => writeAt(file, 0, Buffer.from('peercache'))))
      .then(() => undefined, causeOf)
      .finally(() => disk.rm(path, { force: true }).catch(() => undefined))
  }

  /** Reserves space for the blobs and locks them, and runs `write`, which adds entries in place of the reserved space. */
  async #whileReserved<Blob extends NewBlob, T>(
    blobs: readonly Blob[],
    options: AddOptions,
    write: (plan: BatchPlan<Blob>, reserved: Allocation) => Promise<T>,
  ): Promise<T> {
    const { lock, quota } = this.deps
    const plan = planBatch(quota, blobs, options)
    const fileCount = plan.separate.length + (plan.pack ? 1 : 0)
    const reservation = quota.reserve()
    try {
      await reservation.extendTo(quota.costOfAll(blobs.map(({ record }) => record)), fileCount)
      const digests = blobs.map(({ record }) => record.digest)
      return await lock.run(digests, () => write(plan, reservation.allocation)).catch(cacheFault)
    } finally {
      quota.space.remove(reservation.allocation)
      reservation.release()
    }
  }
}
