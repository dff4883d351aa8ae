import { inPages, inShares } from '../../../shared/async/batches.ts'
import { deferred, onAbort } from '../../../shared/async/waiting.ts'
import { limits } from '../../../shared/base/limits.ts'
import type { BlockList } from '../../../shared/model/block-list.ts'
import type { Digest } from '../../../shared/model/ids.ts'
import type { FileRecord } from '../../../shared/model/record.ts'
import { encodeDigests } from '../../../shared/rpc/block-refs.ts'
import type { BundleReceiverHandle } from '../../../shared/stream/streams.ts'
import type { Peer } from '../../../shared/wire/codec.ts'
import type { AddOptions } from '../../cache/blob-batch.ts'
import type { FetchDeps } from '../download.ts'
import { paddedSizeOf } from './pieces.ts'

interface BundleStreamJob extends AddOptions {
  bundle: Buffer
  /** The block lists of the blobs that are long enough to have one. The stream is asked for while they are awaited. */
  listing: Promise<Map<Digest, BlockList>>
  /** Aborting it ends the stream. What has been cached by then stays. */
  signal: AbortSignal
  /** Called with the size of blobs that have been cached. `from` is undefined if the tracker sends. */
  onStored: (bytes: number, from: Peer | undefined) => void
}

type Deps = Pick<FetchDeps, 'cache' | 'network' | 'trackerClient'>

/** How many batches the receiving thread is given in advance, so that it need not wait for the main thread. */
const batchesAhead = 4

const isShort = ({ size }: FileRecord): boolean => size <= limits.minBlockBytes

/** Whether the blobs add up to enough bytes to be worth a stream from that source. */
export function isWorthStreaming(blobs: readonly FileRecord[], source: 'fromPeer' | 'fromTracker'): boolean {
  return blobs.reduce((sum, record) => sum + paddedSizeOf(record), 0) >= limits.streamedBundleBytes[source]
}

/**
 * Returns the blobs in the order in which a checkout of them ends soonest. Its client needs longer for a short file than the
 * stream does, and less for a long one. So it starts with a backlog of short files, and has little left to do at the end.
 */
export function inQuickestOrder(blobs: readonly FileRecord[]): FileRecord[] {
  const long = blobs.filter((blob) => !isShort(blob)).sort((one, other) => other.size - one.size)
  return blobs.filter(isShort).concat(long)
}

/** Groups consecutive blobs into batches, in the order that `CacheWriter.addStreamed` needs. */
function batchesOf(blobs: readonly FileRecord[]): FileRecord[][] {
  const shareOf = ({ size }: FileRecord): number => Math.max(size / limits.runBytes, 1 / limits.maxBatchIds)
  return Array.from(inShares(blobs, shareOf), (batch) =>
    batch.filter((blob) => !isShort(blob)).concat(batch.filter(isShort)),
  )
}

/** Caches the batches as they arrive, and returns whether all did. It settles once nothing more will be written. */
async function receive(
  { cache }: Deps,
  receiver: BundleReceiverHandle,
  batches: FileRecord[][],
  { sender, ...job }: BundleStreamJob & { sender: Peer | undefined },
): Promise<boolean> {
  const adding: Promise<boolean>[] = []
  try {
    const lists = await job.listing
    for (const batch of batches) {
      if ((await adding.at(-batchesAhead)) === false) break
      const given = deferred<boolean>()
      const add = async (): Promise<boolean> => {
        const blobs = batch.map((record) => ({ record, list: isShort(record) ? undefined : lists.get(record.digest) }))
        const isAdded = await cache.writer.addStreamed(blobs, job, (files) => {
          given.resolve(true)
          return receiver.write(files)
        })
        const bytes = batch.reduce((sum, { size }) => sum + size, 0)
        if (isAdded) job.onStored(bytes, sender)
        return isAdded
      }
      const added = add()
      adding.push(added)
      const giveUp = (): void => given.resolve(false)
      added.then(giveUp, giveUp)
      // Batches are locked in the stream's order. Otherwise two streams could each wait for a blob that the other has locked.
      if (!(await given.promise)) break
    }
    return (await Promise.all(adding)).every(Boolean)
  } finally {
    receiver.close()
    await Promise.allSettled(adding)
  }
}

/**
 * Fetches as many of a bundle's blobs as streams will bring. It fails only if the cache cannot take them, or `listing`
 * fails. A stream that ends early blames nobody, because the requests that follow it find any fault.
 */
export async function streamBlobs(deps: Deps, blobs: readonly FileRecord[], job: BundleStreamJob): Promise<void> {
  const [{ network, trackerClient }, { bundle, signal }] = [deps, job]
  for (const page of inPages(blobs, limits.streamedBlobs)) {
    const [{ session }, { streams }, batches] = [trackerClient, network, batchesOf(page)]
    if (!session || !streams) break
    const digests = encodeDigests(batches.flatMap((batch) => batch.map(({ digest }) => digest)))
    // A tracker of an earlier release refuses the call.
    const reply = await session.connection.call('streamBundle', { bundle, digests }, { signal }).catch(() => undefined)
    const [sender] = trackerClient.dialablePeers(reply?.sender ? [reply.sender] : [])
    const receiver = reply?.ticket && streams.receiveBundle(sender?.host ?? session.ip, reply.ticket)
    if (!receiver) break
    const lacking = new Set(reply.lacking)
    let position = 0
    const coming = batches
      .map((batch) => batch.filter(() => !lacking.has(position++)))
      .filter((batch) => batch.length > 0)
    const unlisten = onAbort(signal, () => receiver.close())
    if (!(await receive(deps, receiver, coming, { ...job, sender }).finally(unlisten))) break
  }
}
