import { releaseBuffer } from '../../shared/base/buffers.ts'
import { limits } from '../../shared/base/limits.ts'
import { blocksOf } from '../../shared/model/block-list.ts'
import type { FileRecord } from '../../shared/model/record.ts'
import type { TreeBlob } from '../../shared/model/tree.ts'
import type { RequestContext } from '../base/request-context.ts'
import type { Cache } from '../cache/cache.ts'
import { requestForReadThrough } from '../swarm/file-request.ts'
import type { TransferStats } from '../swarm/transfer-stats.ts'
import type { TrackerClient } from '../tracker-client/tracker-client.ts'
import type { AccessPattern, BlobReader, Deliver, OfferExtent, ReadRange } from './blob-reader.ts'
import type { EarlyRead } from './early-read.ts'
import { type FallbackDeps, FallbackReader } from './fallback-reader.ts'
import { RandomAccessReader } from './random-access-reader.ts'

/** A reader of one whole blob, which also counts the request and its duration for the agent's metrics. */
class SequentialReader extends FallbackReader {
  override async read(range: ReadRange, context: RequestContext, deliver: Deliver, offer?: OfferExtent): Promise<void> {
    const [{ cache, counters }, startMs] = [this.deps, performance.now()]
    counters.countRequest(cache.entries.get(this.record.digest) !== undefined)
    await super.read(range, context, deliver, offer)
    if (this.stats) counters.fetched.emit('file', (performance.now() - startMs) / 1000)
  }
}

/**
 * Reads a whole blob into one buffer. `readBuffer` would hold every block until the last had come, and so take twice a
 * long manifest's memory.
 */
async function readAll(reader: BlobReader, { size }: TreeBlob, context: RequestContext): Promise<Buffer> {
  const whole = Buffer.allocUnsafe(size)
  let filled = 0
  const deliver: Deliver = (bytes) => {
    filled += bytes.copy(whole, filled)
    releaseBuffer(bytes)
    return Promise.resolve()
  }
  await reader.read({ start: 0, end: size }, context, deliver)
  return whole.subarray(0, filled)
}

type FetcherDeps = FallbackDeps & { cache: Pick<Cache, 'writeBehind'>; trackerClient: TrackerClient }

/** Opens and fetches blobs whose records are known. */
export class Fetcher {
  constructor(private readonly deps: FetcherDeps) {}

  /** Opening fetches nothing. It counts as a use of the blob, if that is cached. */
  open(record: FileRecord, access: AccessPattern, timeoutMs: number): BlobReader {
    const { entries } = this.deps.cache
    const entry = entries.get(record.digest)
    if (entry) entries.touch(entry)
    return access === 'random'
      ? new RandomAccessReader(this.deps, record, timeoutMs)
      : new SequentialReader(this.deps, record, { access, timeoutMs })
  }

  /**
   * Delivers a whole blob. Without `deliver`, it brings the blob into the cache, or fails with `CacheRefusal`. With
   * `isReplicated`, enough other agents hold the blob, so this one need not cache it. It returns where the bytes came
   * from, or `undefined` if the blob was cached already. It goes on after the bytes that `early` has delivered.
   */
  async fetch(
    record: FileRecord,
    context: RequestContext,
    deliver?: Deliver,
    { isReplicated, offer, early }: { isReplicated?: boolean; offer?: OfferExtent; early?: EarlyRead } = {},
  ): Promise<TransferStats | undefined> {
    const caching = !deliver ? 'required' : isReplicated ? 'unwanted' : undefined
    const reader = new SequentialReader(this.deps, record, {
      access: 'sequential',
      timeoutMs: context.timeoutMs,
      caching,
    })
    // A sequential read waits for the whole download, even if its range is empty.
    const range = { start: deliver ? (early?.position ?? 0) : record.size, end: record.size }
    try {
      if (early?.position !== undefined) early.check(await reader.list(context))
      await reader.read(range, context, deliver ?? (() => Promise.resolve()), offer)
    } finally {
      await reader.close()
    }
    return reader.stats
  }

  /**
   * Fetches a blob of one short block with a single call to the tracker, and caches it in the background. It returns
   * `undefined` for any other blob, if enough agents hold this one, and on any failure. Other readers may share the bytes.
   */
  async fetchShort(record: FileRecord, context: RequestContext): Promise<Buffer | undefined> {
    const { cache, counters, trackerClient } = this.deps
    const waiting = cache.writeBehind.read(record.digest)
    if (waiting || record.size > limits.minBlockBytes || !trackerClient.connected) return waiting
    const asking = requestForReadThrough(trackerClient.at(record.digest), record, context)
    const { list, inline } = (await asking.catch(() => undefined)) ?? {}
    if (!list || !inline) return undefined
    counters.received.fromTracker += record.size
    cache.writeBehind.add({ record, list, blocks: [inline] })
    return inline.bytes
  }

  /**
   * Fetches a build tool's value of up to `limits.wholeFileBytes` into memory, while its record may still be looked up. It is
   * cached in the background with others, which takes less CPU than a download. Other readers may share the bytes.
   */
  async fetchValue(
    blob: TreeBlob,
    lookup: Promise<{ record: FileRecord } | undefined>,
    context: RequestContext,
  ): Promise<Buffer> {
    const options = { access: 'sequential', timeoutMs: context.timeoutMs, caching: 'unwanted' } as const
    const reader = new SequentialReader(this.deps, { ...blob, timeMs: 0, executable: false }, options)
    try {
      const [list, bytes, found] = [await reader.list(context), await readAll(reader, blob, context), await lookup]
      if (found?.record.size === bytes.length)
        this.deps.cache.writeBehind.add({ record: found.record, list, blocks: blocksOf(bytes, list) })
      return bytes
    } finally {
      await reader.close()
    }
  }

  /** Returns all of a blob, which must be small enough to hold in memory. */
  readWhole(record: FileRecord, context: RequestContext): Promise<Buffer> {
    const reader = this.open(record, 'sequential', context.timeoutMs)
    return readAll(reader, record, context).finally(() => reader.close())
  }
}
