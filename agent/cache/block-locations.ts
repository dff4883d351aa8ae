/**
 * Maps a block's hash to the cached blobs that contain it, so that a download can reuse blocks from other files. The
 * map is stored in the cache's index, under `block:` keys. Its entries are only hints, and may be stale or missing.
 */
import { limits } from '../../shared/base/limits.ts'
import type { Change, Database } from '../../shared/database/database.ts'
import type { BlockList } from '../../shared/model/block-list.ts'
import type { Digest } from '../../shared/model/ids.ts'

/** A block maps to its latest few blobs, so that it is still found after one version of a file is evicted. */
const maxBlobsPerBlock = 4

const keyOf = (hash: Buffer): string => `block:${hash.toString('hex', 0, 16)}`

async function read(database: Database, key: string): Promise<Digest[]> {
  const digests = await database.get(key).catch(() => undefined)
  return (digests?.toString('hex').match(/.{64}/g) ?? []) as Digest[]
}

export function blobsWith(database: Database, hash: Buffer): Promise<Digest[]> {
  return read(database, keyOf(hash))
}

/** A blob that has been added to the cache, or removed from it. */
export interface BlobChange {
  digest: Digest
  list: BlockList
  removed: boolean
}

/**
 * Groups the changed blobs by block key, and yields one page of keys at a time. A blob of one block needs no key,
 * because that block's hash is the blob's digest.
 */
function* editPages(blobs: BlobChange[]): Generator<Map<string, BlobChange[]>> {
  let edits = new Map<string, BlobChange[]>()
  for (const blob of blobs) {
    for (let index = 0; blob.list.count > 1 && index < blob.list.count; index++) {
      const key = keyOf(blob.list.hash(index))
      const earlier = edits.get(key) ?? []
      if (earlier.at(-1) !== blob) edits.set(key, [...earlier, blob])
      if (edits.size < limits.blockListPage) continue
      yield edits
      edits = new Map()
    }
  }
  if (edits.size > 0) yield edits
}

/** Updates the map for blobs that were added or removed. After each page, it skips the rest if `shouldStop` is true. */
export async function updateLocations(
  database: Database,
  blobs: BlobChange[],
  shouldStop: () => boolean,
): Promise<void> {
  for (const edits of editPages(blobs)) {
    const changes = [...edits].map(async ([key, edit]): Promise<Change> => {
      const kept = (await read(database, key)).filter((known) => !edit.some(({ digest }) => digest === known))
      const digests = [...edit.filter(({ removed }) => !removed).map(({ digest }) => digest), ...kept].slice(
        0,
        maxBlobsPerBlock,
      )
      return [key, digests.length > 0 ? Buffer.from(digests.join(''), 'hex') : undefined]
    })
    await database.write(await Promise.all(changes))
    if (shouldStop()) return
  }
}
