import type { Stats } from 'node:fs'
import { mapConcurrently } from '../../shared/async/concurrency.ts'
import { ignoreAbsent } from '../../shared/base/errors.ts'
import { limits } from '../../shared/base/limits.ts'
import type { Disk } from '../../shared/io/disk.ts'
import { withFile } from '../../shared/io/files.ts'
import type { Digest } from '../../shared/model/ids.ts'
import type { BlobMetadata } from './blob-metadata.ts'
import type { Layout } from './layout.ts'
import { readPackTable } from './pack-format.ts'
import { diskBytesOf } from './space.ts'

/** What the data directory holds when the agent starts. */
export interface StoredFiles {
  /** Least recently used first. */
  blobs: BlobMetadata[]
  /** Blobs that are in the index, but not on disk. */
  vanished: Digest[]
  /** Each pack's length, by its name. */
  packs: Map<string, number>
  partials: { digest: Digest; diskBytes: number }[]
}

const statConcurrency = 16

/**
 * Returns the metadata of a blob that the index lacks. It is hashed before use, and its record is looked up at the
 * tracker.
 */
function unindexedBlob(
  { digest, size, pack, offset }: Pick<BlobMetadata, 'digest' | 'size' | 'pack' | 'offset'>,
  usedMs: number,
): BlobMetadata {
  // Without an index entry, assume that a blob's own file may have been exported.
  const exported = pack === undefined
  return {
    digest,
    size,
    records: [],
    stampMs: NaN,
    synced: false,
    exported,
    usedMs,
    checkedMs: 0,
    crc: undefined,
    pack,
    offset,
  }
}

/** Returns the blobs that a pack's table lists. A pack that cannot be read has none, and so is deleted later. */
async function blobsInPack(
  disk: Disk,
  layout: Layout,
  pack: string,
  { size, mtimeMs }: Stats,
): Promise<BlobMetadata[]> {
  const blobs = await withFile(disk, layout.pack(pack), 'r', (file) => readPackTable(file, size)).catch(() => [])
  return blobs
    .filter((blob) => blob.size <= limits.minBlockBytes)
    .map((blob) => unindexedBlob({ ...blob, pack }, mtimeMs))
}

/**
 * Compares the index with the files on disk. It reads none of them, except the table of a pack that the index lacks.
 */
export async function findStoredFiles(disk: Disk, layout: Layout, saved: BlobMetadata[]): Promise<StoredFiles> {
  const [unindexed, blobs] = [await layout.listBlobs(), new Map<Digest, BlobMetadata>()]
  const stored: StoredFiles = { blobs: [], vanished: [], packs: new Map(), partials: [] }
  const unindexedPacks = new Map<string, Stats>()
  await mapConcurrently(await layout.listPacks(), statConcurrency, async (name) => {
    const stats = await disk.lstat(layout.pack(name)).catch(ignoreAbsent)
    if (!stats?.isFile()) return
    stored.packs.set(name, stats.size)
    unindexedPacks.set(name, stats)
  })
  for (const metadata of saved) {
    const { digest, pack } = metadata
    if (pack !== undefined) unindexedPacks.delete(pack)
    const hasFile = unindexed.delete(digest)
    // Such a blob was unpacked after the index was written.
    if (hasFile && pack !== undefined)
      Object.assign(metadata, { pack: undefined, offset: 0, stampMs: NaN, synced: false })
    if (hasFile || stored.packs.has(pack ?? '')) blobs.set(digest, metadata)
    else stored.vanished.push(digest)
  }
  await mapConcurrently([...unindexed], statConcurrency, async (digest) => {
    const stats = await disk.lstat(layout.blob(digest)).catch(ignoreAbsent)
    if (stats?.isFile() && stats.size <= limits.maxBlobBytes)
      blobs.set(digest, unindexedBlob({ digest, size: stats.size, pack: undefined, offset: 0 }, stats.mtimeMs))
  })
  await mapConcurrently([...unindexedPacks], statConcurrency, async ([name, stats]) => {
    for (const blob of await blobsInPack(disk, layout, name, stats))
      if (!blobs.has(blob.digest)) blobs.set(blob.digest, blob)
  })
  await mapConcurrently(await layout.listPartials(), statConcurrency, async (digest) => {
    const stats = await disk.lstat(layout.partial(digest)).catch(ignoreAbsent)
    if (stats?.isFile()) stored.partials.push({ digest, diskBytes: diskBytesOf(stats) })
  })
  stored.blobs = [...blobs.values()].sort((one, other) => one.usedMs - other.usedMs)
  return stored
}
