import { dirname } from 'node:path'
import { causeOf, systemCode } from '../../shared/base/errors.ts'
import { limits } from '../../shared/base/limits.ts'
import type { Disk } from '../../shared/io/disk.ts'
import { withFile, writeAt } from '../../shared/io/files.ts'
import type { Block, BlockList } from '../../shared/model/block-list.ts'
import { type IncomingBlock, verifiedAlready } from '../../shared/model/incoming-block.ts'
import type { FileRecord } from '../../shared/model/record.ts'
import type { CacheIndex } from './cache-index.ts'
import type { DigestLock } from './digest-lock.ts'
import type { CachedBlob, CacheEntries, NewFile } from './entries.ts'
import type { Evictor } from './evictor.ts'
import type { Layout } from './layout.ts'
import { encodePackTable, packBytesOf } from './pack-format.ts'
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

/** A blob whose blocks are all in memory, as they arrived. One that is too short to be cut needs no list. */
export interface IncomingBlob<Part extends IncomingBlock = IncomingBlock> {
  record: FileRecord
  list: BlockList | undefined
  blocks: readonly Part[]
}

interface AddOptions {
  /** The blobs are likely to be used together, and to be copied and not linked to, so the short ones may share a pack. */
  mayPack?: boolean
  /** Called for each blob before it could be evicted. */
  onEntry?: (entry: CachedBlob) => void
}

/** A pack may take this share of the cache. Unpacking needs its length again, beside a tree that fills nine tenths. */
const mostPackShare = 1 / 32

const isPackable = ({ record: { size } }: IncomingBlob): boolean => size > 0 && size <= limits.minBlockBytes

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

  /** Like `addAll`, for distinct blobs that it verifies first. If a block is wrong, it caches none of them, and returns that block. */
  async addIncoming<Part extends IncomingBlock>(
    blobs: readonly IncomingBlob<Part>[],
    options: AddOptions,
  ): Promise<Part | undefined> {
    const { entries, lock, quota } = this.deps
    const reservation = quota.reserve(quota.space.add(undefined, 0))
    const add = async (): Promise<Part | undefined> => {
      const uncached = blobs.filter(({ record }) => {
        const entry = entries.get(record.digest)
        if (entry) options.onEntry?.(entry)
        return !entry
      })
      return uncached.length > 0 ? this.#write(uncached, options, reservation.allocation) : undefined
    }
    try {
      await reservation.extendTo(quota.costOfAll(blobs.map(({ record }) => record)))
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

  /** Returns the blobs that should go into one pack, if there are enough of them and it would not be too long. */
  #selectForPack<Blob extends IncomingBlob>(blobs: readonly Blob[]): Blob[] {
    const { quota } = this.deps
    const short = blobs.filter(isPackable)
    const records = short.map(({ record }) => record)
    const mostBytes = Math.min(quota.costOfAll(records), quota.space.maxBytes * mostPackShare)
    return short.length >= limits.leastPackedBlobs && packBytesOf(records) <= mostBytes ? short : []
  }

  /** Writes blobs that are locked and not cached, and adds their entries in place of the `reserved` space. */
  async #write<Part extends IncomingBlock>(
    blobs: readonly IncomingBlob<Part>[],
    { mayPack, onEntry }: AddOptions,
    reserved: Allocation,
  ): Promise<Part | undefined> {
    const { disk, entries, layout, packs, quota, syncer } = this.deps
    const packed = mayPack ? this.#selectForPack(blobs) : []
    const separate = packed.length > 0 ? blobs.filter((blob) => !isPackable(blob)) : blobs
    const files = {
      paths: separate.map(({ record }) => layout.blob(record.digest)),
      counts: separate.map(({ blocks }) => blocks.length),
    }
    const blocks: IncomingBlock[] = []
    for (const blob of separate) for (const block of blob.blocks) blocks.push(block)
    const [packName, packedRecords] = [layout.newPackName(), packed.map(({ record }) => record)]
    const table = encodePackTable(packedRecords)
    if (packed.length > 0) {
      files.paths.push(layout.pack(packName))
      files.counts.push(1 + packed.length)
      blocks.push({ bytes: table, length: table.length, hash: '', isWritten: false })
      for (const blob of packed) blocks.push(blob.blocks[0] as Part)
    }
    const written = await disk.writeFiles(files, blocks)
    if ('wrong' in written) return blocks[written.wrong] as Part
    for (const block of blocks) block.isWritten = true
    quota.space.resize(reserved, 0)
    let nextCrc = 0
    const addEntry = ({ record, list }: IncomingBlob, file: NewFile): CachedBlob => {
      const crc = list ? undefined : written.crcs[nextCrc++]
      for (let index = 0; list && index < list.count; index++) list.setCrc(index, written.crcs[nextCrc++] ?? 0)
      const entry = entries.add(record, list, file, crc)
      onEntry?.(entry)
      return entry
    }
    separate.forEach((blob, at) => {
      const allocation = quota.space.add(blob.record.digest, quota.costOf(blob.record.size))
      syncer.add(addEntry(blob, { allocation, stampMs: written.timesMs[at] ?? NaN, pack: undefined, offset: 0 }))
    })
    if (packed.length === 0) return undefined
    const pack = packs.add(
      packName,
      packBytesOf(packedRecords),
      quota.space.add(undefined, quota.costOfAll(packedRecords)),
    )
    const file = {
      allocation: pack.allocation,
      stampMs: written.timesMs.at(-1) ?? NaN,
      pack: packName,
      offset: table.length,
    }
    // The table's CRC is not needed.
    nextCrc++
    for (const blob of packed) {
      pack.entries.push(addEntry(blob, file))
      file.offset += blob.record.size
    }
    // That syncs the whole pack. If this blob leaves before then, the others are unpacked, and are synced as files.
    syncer.add(pack.entries[0] as CachedBlob)
    return undefined
  }
}
