import { within } from '../../shared/async/waiting.ts'
import { limits } from '../../shared/base/limits.ts'
import { BlockList } from '../../shared/model/block-list.ts'
import type { FileRecord } from '../../shared/model/record.ts'
import { joinEncodedBlocks } from '../../shared/rpc/block-refs.ts'
import type { CallContext } from '../../shared/rpc/connection.ts'
import type { Member } from '../../shared/rpc/network.ts'
import type { TrackerDeps } from './context.ts'

export type InlineDeps = Pick<TrackerDeps, 'holders' | 'published' | 'registry' | 'uploadSlots'>

/**
 * Attaches to a lookup's reply the short blobs at the positions in `reading`, which saves the caller a fetch of each.
 * Returns each blob's length in the payload.
 *
 * It leaves out a blob that the caller holds, or that enough peers do. It attaches none if the tracker is busy sending
 * or its disk is slow, because a late answer counts as a miss.
 */
export async function attachShortBlobs(
  { holders, published, registry, uploadSlots }: InlineDeps,
  member: Member,
  records: readonly (FileRecord | undefined)[],
  reading: readonly number[],
  context: CallContext,
): Promise<number[]> {
  const chosen = new Map<number, FileRecord>()
  let totalBytes = 0
  for (const position of reading) {
    const record = records[position]
    if (!record || record.size === 0 || record.size > limits.minBlockBytes) continue
    if (holders.claimant(member.id, record.digest) || !holders.trackerOffersItself(record.digest)) continue
    if ((totalBytes += record.size) > limits.maxBlockBytes) break
    chosen.set(position, record)
  }
  const release = chosen.size > 0 ? uploadSlots.tryAcquire(member.id) : undefined
  if (!release) return []
  context.defer(release)
  const read = async ({ digest, size }: FileRecord): Promise<{ bytes: Buffer } | undefined> =>
    published.readBlock(digest, BlockList.ofShort(digest, size) as BlockList, 0).catch(() => undefined)
  const reads = records.map(async (record, position) => (record && chosen.has(position) ? read(record) : undefined))
  const { payload, lengths } = joinEncodedBlocks((await within(Promise.all(reads), limits.pollMs)) ?? [])
  for (const [position, { size }] of chosen) if (lengths[position]) registry.sentBytes.byTracker += size
  context.attach(payload)
  return lengths
}
