/**
 * A volume's tail is the part beyond the length that the index has for it. Usually it is an upload that a crash
 * interrupted. But if the index has lost its latest writes unnoticed, the tail holds acknowledged blobs.
 */
import type { Log } from '../../../shared/base/log.ts'
import type { Database } from '../../../shared/database/database.ts'
import { withFile } from '../../../shared/io/files.ts'
import type { Digest } from '../../../shared/model/ids.ts'
import type { Store } from '../../store/store.ts'
import { indexBlocks } from './reindex.ts'
import { republish } from './republish.ts'

const recoveredKey = 'volume-tails-recovered'

/** Publishes the blobs that the tails hold, and returns how many. It is safe to interrupt. */
export async function recoverTails(store: Store): Promise<number> {
  const { blocks, volumes } = store
  const tails = await volumes.tails()
  for (const { path } of tails) await withFile(volumes.disk, path, 'r', (file) => file.datasync())
  const hashes: Digest[] = []
  const { notes, ends } = await indexBlocks(volumes, blocks.index, tails, (hash) => {
    if (hash) hashes.push(hash.toString('hex') as Digest)
  })
  const listed = await republish(store, [...notes.keys()], notes)
  // A block that no list uses is either a blob of one block, or left over from an incomplete blob.
  const entries = await Promise.all(hashes.map((hash) => blocks.index.entry(hash)))
  const unused = hashes.filter((_, position) => entries[position]?.uses === 0)
  const recovered = listed + (await republish(store, unused, notes))
  for (const [volume, end] of ends) await volumes.extend(volume, end)
  return recovered
}

/**
 * Recovers the tails once for each data directory. An index of format 2 had no second copy, so it may have lost its
 * latest writes unnoticed.
 */
export async function recoverTailsOnUpgrade(store: Store, database: Database, log: Log): Promise<void> {
  if (await database.get(recoveredKey)) return
  const blobs = await recoverTails(store)
  if (blobs > 0) log.warn({ blobs }, 'the volumes held blobs that the index did not; they are kept until a weed')
  await database.write([[recoveredKey, Buffer.alloc(0)]], { durable: true })
}
