import { limits } from '../../shared/base/limits.ts'
import type { NewFiles } from '../../shared/io/new-file-writer.ts'
import type { BlockList } from '../../shared/model/block-list.ts'
import type { FileRecord } from '../../shared/model/record.ts'
import type { CachedBlob, CacheEntries, NewFile } from './entries.ts'
import type { Layout } from './layout.ts'
import { encodePackTable, packBytesOf } from './pack-format.ts'
import type { Packs } from './packs.ts'
import type { Quota } from './quota.ts'
import type { Allocation } from './space.ts'
import type { Syncer } from './syncer.ts'

interface BlobBatchDeps {
  entries: Pick<CacheEntries, 'add'>
  layout: Layout
  packs: Pick<Packs, 'add'>
  quota: Quota
  syncer: Pick<Syncer, 'add'>
}

/** A blob on its way into the cache. One that is too short to be cut needs no list. */
export interface NewBlob {
  record: FileRecord
  list: BlockList | undefined
}

export interface AddOptions {
  /** The blobs are likely to be used together, and to be copied and not linked to, so the short ones may share a pack. */
  mayPack?: boolean
  /** Called for each blob before it could be evicted. */
  onEntry?: (entry: CachedBlob) => void
}

/**
 * A pack may take this share of the cache. Unpacking it needs that much space a second time, which must be free even
 * when a tree fills nine tenths of the cache.
 */
const mostPackShare = 1 / 32

const isPackable = ({ record: { size } }: NewBlob): boolean => size > 0 && size <= limits.minBlockBytes

/** The blobs that go into a pack, with its length and the disk space that is accounted to it. */
interface PackPlan<Blob> {
  blobs: Blob[]
  bytes: number
  cost: number
}

/** Which files a batch of blobs goes into. */
export interface BatchPlan<Blob> {
  /** The blobs that get a file each. */
  separate: readonly Blob[]
  pack: PackPlan<Blob> | undefined
}

/** Returns `undefined` if each blob should get a file. */
function planPack<Blob extends NewBlob>(quota: Quota, blobs: readonly Blob[]): PackPlan<Blob> | undefined {
  const short = blobs.filter(isPackable)
  if (short.length < limits.leastPackedBlobs) return undefined
  const records = short.map(({ record }) => record)
  const [bytes, cost] = [packBytesOf(records), quota.costOfAll(records)]
  return bytes <= Math.min(cost, quota.space.maxBytes * mostPackShare) ? { blobs: short, bytes, cost } : undefined
}

export function planBatch<Blob extends NewBlob>(
  quota: Quota,
  blobs: readonly Blob[],
  { mayPack }: AddOptions,
): BatchPlan<Blob> {
  const pack = mayPack ? planPack(quota, blobs) : undefined
  return { separate: pack ? blobs.filter((blob) => !isPackable(blob)) : blobs, pack }
}

/** Blobs that are written together. It lists their files, and adds their entries afterwards. It does no I/O. */
export class BlobBatch<Blob extends NewBlob> {
  /** In the order of their blocks in `files`: those with a file of their own, and then those in the pack. */
  readonly blobs: readonly Blob[]
  readonly files: NewFiles
  readonly #pack: (PackPlan<Blob> & { name: string; tableBytes: number }) | undefined
  readonly #separate: readonly Blob[]

  constructor(
    private readonly deps: BlobBatchDeps,
    { separate, pack }: BatchPlan<Blob>,
    private readonly options: AddOptions,
  ) {
    const { layout } = deps
    this.#separate = separate
    this.blobs = pack ? separate.concat(pack.blobs) : separate
    this.files = {
      paths: separate.map(({ record }) => layout.blob(record.digest)),
      counts: separate.map(({ list }) => list?.count ?? 1),
    }
    if (!pack) return
    const [name, table] = [layout.newPackName(), encodePackTable(pack.blobs.map(({ record }) => record))]
    this.#pack = { name, ...pack, tableBytes: table.length }
    this.files.paths.push(layout.pack(name))
    this.files.counts.push(pack.blobs.length)
    this.files.lastHead = table
  }

  /** Returns each block's length, and its hash in hex. */
  expectedBlocks(): { lengths: number[]; hashes: string[] } {
    const [lengths, hashes] = [[] as number[], [] as string[]]
    this.blobs.forEach(({ record, list }) => {
      for (let index = 0; index < (list?.count ?? 1); index++) {
        lengths.push(list ? list.length(index) : record.size)
        hashes.push(list ? list.hashInHex(index) : record.digest)
      }
    })
    return { lengths, hashes }
  }

  /** Adds the entries in place of the `reserved` space, once the files have been written. */
  addEntries({ crcs, timesMs }: { crcs: number[]; timesMs: number[] }, reserved: Allocation): void {
    const [{ entries, packs, quota, syncer }, { onEntry }] = [this.deps, this.options]
    quota.space.resize(reserved, 0)
    let nextCrc = 0
    const addEntry = ({ record, list }: NewBlob, file: NewFile): CachedBlob => {
      const crc = list ? undefined : crcs[nextCrc++]
      for (let index = 0; list && index < list.count; index++) list.setCrc(index, crcs[nextCrc++] ?? 0)
      const entry = entries.add(record, list, file, crc)
      onEntry?.(entry)
      return entry
    }
    this.#separate.forEach((blob, at) => {
      const allocation = quota.space.add(blob.record.digest, quota.costOf(blob.record.size))
      syncer.add(addEntry(blob, { allocation, stampMs: timesMs[at] ?? NaN, pack: undefined, offset: 0 }))
    })
    if (!this.#pack) return
    const { name, blobs, bytes, cost, tableBytes } = this.#pack
    const pack = packs.add(name, bytes, quota.space.add(undefined, cost))
    const file = { allocation: pack.allocation, stampMs: timesMs.at(-1) ?? NaN, pack: name, offset: tableBytes }
    blobs.forEach((blob) => {
      pack.entries.push(addEntry(blob, file))
      file.offset += blob.record.size
    })
    // Syncing one blob syncs the pack. If this blob leaves before then, the others are unpacked and synced as files.
    syncer.add(pack.entries[0] as CachedBlob)
  }
}
