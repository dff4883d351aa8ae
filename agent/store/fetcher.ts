import type { FileRecord } from '../../shared/model/record.ts'
import type { RequestContext } from '../base/request-context.ts'
import type { TransferStats } from '../swarm/transfer-stats.ts'
import {
  type AccessPattern,
  type BlobReader,
  type Deliver,
  type OfferExtent,
  readBuffer,
  type ReadRange,
} from './blob-reader.ts'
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

/** Opens and fetches blobs whose records are known. */
export class Fetcher {
  constructor(private readonly deps: FallbackDeps) {}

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
   * from, or `undefined` if the blob was cached already.
   */
  async fetch(
    record: FileRecord,
    context: RequestContext,
    deliver?: Deliver,
    { isReplicated, offer }: { isReplicated?: boolean; offer?: OfferExtent } = {},
  ): Promise<TransferStats | undefined> {
    const caching = !deliver ? 'required' : isReplicated ? 'unwanted' : undefined
    const reader = new SequentialReader(this.deps, record, {
      access: 'sequential',
      timeoutMs: context.timeoutMs,
      caching,
    })
    // A sequential read waits for the whole download, even if its range is empty.
    const range = { start: deliver ? 0 : record.size, end: record.size }
    await reader.read(range, context, deliver ?? (() => Promise.resolve()), offer).finally(() => reader.close())
    return reader.stats
  }

  /** For a blob that is known to be small enough to hold in memory. */
  async readWhole(record: FileRecord, context: RequestContext): Promise<Buffer> {
    const reader = this.open(record, 'sequential', context.timeoutMs)
    return readBuffer(reader, { start: 0, end: record.size }, context).finally(() => reader.close())
  }
}
