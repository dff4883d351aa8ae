import { dirname } from 'node:path'
import { causeOf, systemCode } from '../../shared/base/errors.ts'
import type { Disk } from '../../shared/io/disk.ts'
import { withFile, writeAt } from '../../shared/io/files.ts'
import type { Block, BlockList } from '../../shared/model/block-list.ts'
import { type IncomingBlock, verifiedAlready } from '../../shared/model/incoming-block.ts'
import type { FileRecord } from '../../shared/model/record.ts'
import type { CacheIndex } from './cache-index.ts'
import type { DigestLock } from './digest-lock.ts'
import type { CachedBlob, CacheEntries } from './entries.ts'
import type { Evictor } from './evictor.ts'
import type { Layout } from './layout.ts'
import type { PartialFile } from './partial-file.ts'
import { cacheFault, type Quota } from './quota.ts'
import type { PartialAllocations } from './space.ts'
import { StagingFile } from './staging-file.ts'
import type { Syncer } from './syncer.ts'

interface CacheWriterDeps {
  disk: Disk
  entries: CacheEntries
  evictor: Pick<Evictor, 'removePartial'>
  index: Pick<CacheIndex, 'flush'>
  layout: Layout
  lock: DigestLock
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

/** A blob whose blocks are all in memory, as they arrived. One that is too short to be cut needs no list. */
export interface IncomingBlob<Part extends IncomingBlock = IncomingBlock> {
  record: FileRecord
  list: BlockList | undefined
  blocks: readonly Part[]
}

/** Puts verified blobs into the cache. A blob gets its entry only once its file is complete and in place. */
export class CacheWriter {
  constructor(private readonly deps: CacheWriterDeps) {}

  newStagingFile(expectedSize: number | undefined): Promise<StagingFile> {
    const { disk, layout, quota } = this.deps
    return StagingFile.create(disk, layout.newStagingFile(), quota, expectedSize)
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
        if (systemCode(error) !== 'ENOENT') throw error
        await disk.mkdir(dirname(layout.blob(digest)), { recursive: true })
        await disk.rename(path, layout.blob(digest))
      })
      if (partialAllocations.get(digest) === allocation) partialAllocations.delete(digest)
      allocation.digest = digest
      quota.space.resize(allocation, quota.costOf(size))
      syncer.add(entries.add(record, list, allocation, stampMs))
    }
    await lock.run(digest, move).catch(cacheFault)
    // If the blob was cached by other means meanwhile, the partial file is still there.
    await evictor.removePartial(allocation)
  }

  /** Caches short blobs whose blocks are all in memory, or throws a `CacheRefusal`. */
  async addAll(blobs: readonly WholeBlob[]): Promise<void> {
    const distinct = new Map(blobs.map((blob) => [blob.record.digest, blob]))
    await this.addIncoming(
      [...distinct.values()].map(({ record, list, blocks }) => ({ record, list, blocks: blocks.map(verifiedAlready) })),
    )
  }

  /**
   * Like `addAll`, for distinct blobs that it verifies first. If a block is wrong, it caches none of them, and returns that
   * block. `onEntry` is called for each blob before it could be evicted.
   */
  async addIncoming<Part extends IncomingBlock>(
    blobs: readonly IncomingBlob<Part>[],
    onEntry?: (entry: CachedBlob) => void,
  ): Promise<Part | undefined> {
    const { disk, entries, layout, lock, quota, syncer } = this.deps
    const reservation = quota.reserve(quota.space.add(undefined, 0))
    const add = async (): Promise<Part | undefined> => {
      const uncached: IncomingBlob<Part>[] = []
      const [files, blocks] = [{ paths: [] as string[], counts: [] as number[] }, [] as Part[]]
      for (const blob of blobs) {
        const entry = entries.get(blob.record.digest)
        if (entry) {
          onEntry?.(entry)
          continue
        }
        uncached.push(blob)
        files.paths.push(layout.blob(blob.record.digest))
        files.counts.push(blob.blocks.length)
        for (const block of blob.blocks) blocks.push(block)
      }
      if (uncached.length === 0) return undefined
      const written = await disk.writeFiles(files, blocks)
      if ('wrong' in written) return blocks[written.wrong]
      for (const block of blocks) block.isWritten = true
      quota.space.resize(reservation.allocation, 0)
      let next = 0
      uncached.forEach(({ record, list }, position) => {
        const crc = list ? undefined : written.crcs[next++]
        for (let index = 0; list && index < list.count; index++) list.setCrc(index, written.crcs[next++] ?? 0)
        const allocation = quota.space.add(record.digest, quota.costOf(record.size))
        const entry = entries.add(record, list, allocation, written.timesMs[position] ?? NaN, crc)
        syncer.add(entry)
        onEntry?.(entry)
      })
      return undefined
    }
    try {
      await reservation.extendTo(blobs.reduce((sum, { record }) => sum + quota.costOf(record.size), 0))
      const digests = blobs.map(({ record }) => record.digest)
      return await lock.run(digests, add).catch(cacheFault)
    } finally {
      quota.space.remove(reservation.allocation)
      reservation.release()
    }
  }

  /** Resolves once the entries so far would survive a crash of the agent. */
  flush(): Promise<void> {
    return this.deps.index.flush()
  }

  /** Writes a small test file. Resolves with the cause if that fails, and otherwise with `undefined`. */
  async tryWriting(): Promise<string | undefined> {
    const { disk, layout } = this.deps
    const path = layout.newStagingFile()
    return withFile(disk, path, 'w', (file) => writeAt(file, 0, Buffer.from('peercache')))
      .then(() => undefined, causeOf)
      .finally(() => disk.rm(path, { force: true }).catch(() => undefined))
  }
}
