import { mapConcurrently } from '../../shared/async/concurrency.ts'
import { ignoreAbsent } from '../../shared/base/errors.ts'
import { limits } from '../../shared/base/limits.ts'
import type { Disk } from '../../shared/io/disk.ts'
import type { Digest } from '../../shared/model/ids.ts'
import type { BlobMetadata } from './cache-index.ts'
import type { Layout } from './layout.ts'

export interface Inventory {
  /** Least recently used first. */
  blobs: BlobMetadata[]
  /** Blobs that are in the index, but not on disk. */
  vanished: Digest[]
  partials: { digest: Digest; diskBytes: number }[]
}

const statConcurrency = 16

/** Returns the disk space that a file really uses, which for a sparse file is less than its size. */
export function diskBytesOf({ blocks }: { blocks: number }): number {
  return blocks * 512
}

/**
 * Compares the index with the files on disk, without reading any of them. A file that the index lacks gets an
 * unverified entry with no record: it is hashed before use, and its record is looked up at the tracker.
 */
export async function takeInventory(disk: Disk, layout: Layout, saved: BlobMetadata[]): Promise<Inventory> {
  const unindexed = await layout.listBlobs()
  const inventory: Inventory = { blobs: [], vanished: [], partials: [] }
  for (const metadata of saved) {
    if (unindexed.delete(metadata.digest)) inventory.blobs.push(metadata)
    else inventory.vanished.push(metadata.digest)
  }
  await mapConcurrently([...unindexed], statConcurrency, async (digest) => {
    const stats = await disk.lstat(layout.blob(digest)).catch(ignoreAbsent)
    if (!stats?.isFile() || stats.size > limits.maxBlobBytes) return
    inventory.blobs.push({
      digest,
      size: stats.size,
      records: [],
      stampMs: NaN,
      synced: false,
      // Without an index entry, assume that the file may have been exported.
      exported: true,
      usedMs: stats.mtimeMs,
      checkedMs: 0,
      crc: undefined,
    })
  })
  await mapConcurrently(await layout.listPartials(), statConcurrency, async (digest) => {
    const stats = await disk.lstat(layout.partial(digest)).catch(ignoreAbsent)
    if (stats?.isFile()) inventory.partials.push({ digest, diskBytes: diskBytesOf(stats) })
  })
  inventory.blobs.sort((one, other) => one.usedMs - other.usedMs)
  return inventory
}
