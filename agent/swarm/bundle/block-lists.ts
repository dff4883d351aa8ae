import { inShares } from '../../../shared/async/batches.ts'
import { mapConcurrently } from '../../../shared/async/concurrency.ts'
import { PeercacheError } from '../../../shared/base/errors.ts'
import { limits } from '../../../shared/base/limits.ts'
import { BlockList, entryBytes } from '../../../shared/model/block-list.ts'
import { type Digest, digestToBytes, formatDigest } from '../../../shared/model/ids.ts'
import { invalidTree } from '../../../shared/model/manifest.ts'
import type { TreeBlob } from '../../../shared/model/tree.ts'
import { malformed } from '../../../shared/wire/codec.ts'
import type { TrackerClient } from '../../tracker-client/tracker-client.ts'

export function missingBlob({ digest }: TreeBlob): PeercacheError {
  return new PeercacheError(
    'not-found',
    `the tracker has no ${formatDigest(digest)}, which the tree lists; archive the tree again`,
  )
}

/** Throws if the manifest gives the wrong size for a blob. Otherwise honest peers would be blamed for that error. */
export function checkSize({ digest, size }: TreeBlob, trueSize: number): void {
  if (size !== trueSize) throw invalidTree(`it gives ${formatDigest(digest)} ${size} bytes, and that has ${trueSize}`)
}

/**
 * Has the tracker confirm each blob's size, in batches. Returns the block lists of the blobs that are too long for
 * `BlockList.ofShort`.
 */
export async function requestLists(
  trackerClient: TrackerClient,
  blobs: TreeBlob[],
  signal: AbortSignal,
  onProgress: () => void,
): Promise<Map<Digest, BlockList>> {
  const shareOf = ({ size }: TreeBlob): number => Math.max(1 / limits.maxBatchIds, (2 * size) / limits.listedBytes)
  const batches = trackerClient
    .split(blobs, ({ digest }) => digest)
    .flatMap(({ items }) => [...inShares(items, shareOf)])
  const lists = new Map<Digest, BlockList>()
  await mapConcurrently(batches, limits.lookupSlotsEach, async (batch) => {
    const { sizes, payload } = await trackerClient
      .at(batch[0]?.digest ?? '')
      .call('blockLists', { digests: batch.map(({ digest }) => digestToBytes(digest)) }, signal)
    onProgress()
    for (const [position, blob] of batch.entries()) {
      const size = sizes[position] ?? -1
      if (size < 0) throw missingBlob(blob)
      checkSize(blob, size)
    }
    let at = 0
    for (const { digest, size } of batch) {
      if (size <= limits.minBlockBytes) continue
      const start = at
      for (let listed = 0; listed < size && at + entryBytes <= payload.length; at += entryBytes)
        listed += payload.readUInt32BE(at)
      const list = BlockList.from(payload.subarray(start, at))
      if (list.size !== size) throw malformed("a block list whose size differs from its record's")
      lists.set(digest, list)
    }
  })
  return lists
}
