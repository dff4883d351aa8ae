import { join } from 'node:path'
import type { Lifecycle } from '../../shared/async/lifecycle.ts'
import { isDiskFull } from '../../shared/base/errors.ts'
import type { Log } from '../../shared/base/log.ts'
import type { Disk, DiskSpace } from '../../shared/io/disk.ts'
import { BulkMode } from './bulk-mode.ts'
import { CacheIndex } from './cache-index.ts'
import { CacheReader } from './cache-reader.ts'
import { CacheWriter } from './cache-writer.ts'
import { DescriptorCache } from './descriptor-cache.ts'
import { DigestLock } from './digest-lock.ts'
import { DirectoryRepair } from './directory-repair.ts'
import { CacheEntries } from './entries.ts'
import { Evictor } from './evictor.ts'
import { HotBlocks } from './hot-blocks.ts'
import { Layout } from './layout.ts'
import { LinkExporter } from './link-exporter.ts'
import { packBytesOf } from './pack-format.ts'
import { Packs } from './packs.ts'
import { Partials } from './partials.ts'
import { type CacheBounds, Quota, resolveBounds } from './quota.ts'
import { CacheRecords } from './records.ts'
import { withRoomToStart } from './room-to-start.ts'
import { Scrubber } from './scrubber.ts'
import { type PartialAllocations, Space } from './space.ts'
import { findStoredFiles, type StoredFiles } from './stored-files.ts'
import { Syncer } from './syncer.ts'
import { Unpacker } from './unpacker.ts'
import { Upkeep } from './upkeep.ts'
import { WriteBehind } from './write-behind.ts'

/**
 * The agent's cache on disk. A blob is a read-only plain file, or is in a pack with other short blobs of a tree. Consumers
 * `Pick` the parts that they need.
 */
export interface Cache {
  bulkMode: BulkMode
  directoryRestored: DirectoryRepair['restored']
  /** How many files have been evicted or found damaged since the agent started. */
  dropped: Readonly<Evictor['dropped']>
  entries: CacheEntries
  evictor: Pick<Evictor, 'dropMissing'>
  layout: Pick<Layout, 'blob' | 'blobs' | 'fileOf'>
  linkExporter: LinkExporter
  partials: Partials
  quota: Pick<Quota, 'costOf' | 'costOfAll' | 'measure' | 'minFreeBytes' | 'minFreeInodes'>
  reader: CacheReader
  records: CacheRecords
  scrubber: Scrubber
  unpacker: Unpacker
  writeBehind: WriteBehind
  writer: CacheWriter
}

function restoreBlobs(stored: StoredFiles, entries: CacheEntries, packs: Packs, quota: Quota): void {
  const { space } = quota
  const restored = new Map(
    [...stored.packs].map(([name, bytes]) => [name, packs.add(name, bytes, space.add(undefined, 0))]),
  )
  for (const blob of stored.blobs) {
    const pack = restored.get(blob.pack ?? '')
    // The pack's own string takes the place of each blob's copy of it, which saves memory.
    blob.pack = pack?.name
    const entry = entries.restore(blob, pack?.allocation ?? space.add(blob.digest, quota.costOf(blob.size)))
    pack?.entries.push(entry)
    if (pack) space.use(pack.allocation)
  }
  for (const pack of restored.values()) {
    pack.hasDeadSpace = pack.entries.length === 0 || packBytesOf(pack.entries) !== pack.bytes
    space.resize(pack.allocation, Math.max(quota.costOf(pack.bytes), quota.costOfAll(pack.entries)))
  }
}

/** Builds the cache from what is in the data directory. The parts that must be closed are added to `lifecycle`. */
export async function openCache(
  disk: Disk,
  options: CacheBounds & { data: string; scrubEveryMs: number },
  lifecycle: Lifecycle,
  log: Log,
): Promise<Cache> {
  const layout = new Layout(disk, options.data)
  const indexPath = join(layout.root, 'index')
  const { index, saved } = await withRoomToStart(disk, layout, log, () => CacheIndex.open(disk, indexPath, log)).catch(
    (error: unknown) => {
      if (!isDiskFull(error)) throw error
      log.warn('the disk has no room for the index; reading through until it has')
      return { index: CacheIndex.withoutDatabase(disk, indexPath, log), saved: [] }
    },
  )
  lifecycle.add(index)
  await withRoomToStart(disk, layout, log, () => layout.prepare())
  const measure = (): Promise<DiskSpace> => layout.withDirectories(() => disk.space(layout.root))
  const bounds = resolveBounds(await measure(), options)
  const stored = await findStoredFiles(disk, layout, saved)

  const [space, lock, hotBlocks, bulkMode] = [
    new Space(bounds.maxBytes),
    new DigestLock(log),
    new HotBlocks(),
    new BulkMode(),
  ]
  const partialAllocations: PartialAllocations = new Map()
  const entries = new CacheEntries(index, space)
  const packs = new Packs(entries)
  const evictor = new Evictor({ disk, entries, layout, lock, log, packs, partialAllocations, space })
  const quota = new Quota(measure, bounds, space, evictor.evict)
  for (const digest of stored.vanished) index.forget(digest)
  for (const { digest, diskBytes } of stored.partials)
    partialAllocations.set(digest, space.add(digest, quota.costOf(diskBytes)))
  restoreBlobs(stored, entries, packs, quota)

  const syncer = lifecycle.add(new Syncer({ bulkMode, disk, entries, evictor, index, layout, lock, packs }))
  const unpacker = lifecycle.add(new Unpacker({ disk, entries, evictor, layout, lock, log, packs, quota, syncer }))
  const repair = await lifecycle.add(new DirectoryRepair({ disk, entries, evictor, index, layout, log })).start()
  await lifecycle.add(new Upkeep({ bulkMode, index, log, quota, repair, unpacker })).run()
  const descriptors = lifecycle.add(new DescriptorCache(disk, entries, layout))
  const reader = new CacheReader({ descriptors, disk, entries, evictor, hotBlocks, index, layout })
  const scrubber = lifecycle.add(
    new Scrubber({ disk, entries, evictor, index, layout, log, reader, syncer }, options.scrubEveryMs),
  )
  const writer = new CacheWriter({
    disk,
    entries,
    evictor,
    index,
    layout,
    lock,
    packs,
    partialAllocations,
    quota,
    syncer,
  })
  return {
    bulkMode,
    directoryRestored: repair.restored,
    dropped: evictor.dropped,
    entries,
    evictor,
    layout,
    linkExporter: lifecycle.add(new LinkExporter({ disk, entries, evictor, index, layout, scrubber, syncer })),
    partials: new Partials({ disk, evictor, hotBlocks, layout, lock, partialAllocations, quota }),
    quota,
    reader,
    records: new CacheRecords(entries, evictor, index),
    scrubber,
    unpacker,
    writeBehind: lifecycle.add(new WriteBehind(writer)),
    writer,
  }
}
