import { dirname } from 'node:path'
import { causeOf, systemCode } from '../../shared/base/errors.ts'
import type { Disk } from '../../shared/io/disk.ts'
import { withFile, writeAt } from '../../shared/io/files.ts'
import { blockCrc } from '../../shared/model/block-crc.ts'
import type { Block, BlockList } from '../../shared/model/block-list.ts'
import type { FileRecord } from '../../shared/model/record.ts'
import type { CacheIndex } from './cache-index.ts'
import type { DigestLock } from './digest-lock.ts'
import type { CachedBlob, CacheEntries } from './entries.ts'
import type { Evictor } from './evictor.ts'
import type { HotBlocks } from './hot-blocks.ts'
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
  hotBlocks: HotBlocks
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

  /**
   * Caches short blobs whose blocks are all in memory, or throws a `CacheRefusal`. `onEntry` is called for each blob
   * before it could be evicted. With `hot`, the blocks also stay in memory.
   */
  async addAll(
    files: WholeBlob[],
    { hot, onEntry }: { hot: boolean; onEntry?: (entry: CachedBlob) => void },
  ): Promise<void> {
    const { disk, entries, hotBlocks, layout, lock, quota, syncer } = this.deps
    const distinct = new Map(files.map((file) => [file.record.digest, file]))
    const reservation = quota.reserve(quota.space.add(undefined, 0))
    const add = async (): Promise<void> => {
      const uncached = [...distinct.values()].filter(({ record }) => !entries.get(record.digest))
      const contents = uncached.map(({ record, blocks }) => ({
        path: layout.blob(record.digest),
        chunks: blocks.map(({ bytes }) => bytes),
      }))
      const stampsMs = uncached.length > 0 ? await disk.writeFiles(contents) : []
      for (const [position, { record, list, blocks }] of uncached.entries()) {
        for (const [index, { bytes }] of blocks.entries()) list.setCrc(index, blockCrc(bytes))
        const cost = quota.costOf(record.size)
        quota.space.resize(reservation.allocation, reservation.allocation.bytes - cost)
        syncer.add(entries.add(record, list, quota.space.add(record.digest, cost), stampsMs[position] ?? NaN))
        if (hot) for (const block of blocks) hotBlocks.add(block)
      }
      for (const digest of distinct.keys()) {
        const entry = entries.get(digest)
        if (entry) onEntry?.(entry)
      }
    }
    try {
      await reservation.extendTo([...distinct.values()].reduce((sum, { record }) => sum + quota.costOf(record.size), 0))
      await lock.run([...distinct.keys()], add).catch(cacheFault)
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
