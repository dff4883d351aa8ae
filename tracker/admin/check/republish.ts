/** Republishes blobs from the blocks in the volumes. Each blob is hashed in full, so a wrong list publishes nothing. */
import { mapConcurrently } from '../../../shared/async/concurrency.ts'
import { hasCode } from '../../../shared/base/errors.ts'
import { limits } from '../../../shared/base/limits.ts'
import { BlockList, entryBytes } from '../../../shared/model/block-list.ts'
import type { Digest } from '../../../shared/model/ids.ts'
import { listOf } from '../../store/list-notes.ts'
import type { Store } from '../../store/store.ts'
import { IncomingUpload } from '../../store/upload.ts'

/** The list notes found in the volumes, by the digest of their blob. */
export type Notes = ReadonlyMap<Digest, Buffer[]>

/** Returns the list of a blob whose only block has `digest` as its hash, or an empty list if there is no such block. */
async function listOfBlock(store: Store, digest: Digest): Promise<BlockList | undefined> {
  const stored = await store.blocks.read(Buffer.from(digest, 'hex'))
  if (!stored) return BlockList.ofShort(digest, 0)
  const entry = Buffer.alloc(entryBytes)
  entry.writeUInt32BE(stored.plainLength)
  entry.set(stored.hash, 4)
  return BlockList.from(entry)
}

/** Returns whether the blob had lost its record or its list, and has both now. */
async function republishOne(store: Store, digest: Digest, notes: Notes): Promise<boolean> {
  const [record, known] = [await store.find(digest), await store.blockList(digest)]
  if (record && known) return false
  const list = known ?? listOf(notes.get(digest) ?? []) ?? (await listOfBlock(store, digest))
  if (!list) return false
  const upload = new IncomingUpload(store.blocks)
  try {
    upload.offer(list)
    for (let index = 0; index < list.count; index++) if (!(await store.blocks.hasIntact(list.hash(index)))) return false
    // An existing record keeps its own terms: publishing never shortens a lifetime, so 1 ms adds next to nothing.
    await store.publish({ digest, executable: false, ttlMs: record ? 1 : undefined }, upload, () => undefined)
    return true
  } catch (error) {
    if (hasCode(error, 'invalid')) return false
    // The blob has its list now, but its record has expired meanwhile.
    if (record && !(await store.find(digest))) return false
    throw error
  } finally {
    upload.close()
  }
}

/** Republishes the blobs, and returns how many were recovered. A blob that had no record is kept until a weed. */
export async function republish(store: Store, digests: readonly Digest[], notes: Notes): Promise<number> {
  const width = digests.some((digest) => notes.has(digest)) ? 4 : limits.lookupRun
  const outcomes = await mapConcurrently(digests, width, (digest) => republishOne(store, digest, notes))
  return outcomes.filter(Boolean).length
}
