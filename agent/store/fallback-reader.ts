import { unlessAborted } from '../../shared/async/waiting.ts'
import type { BlockList, ByteRange } from '../../shared/model/block-list.ts'
import type { FileRecord } from '../../shared/model/record.ts'
import { bytesInExtent } from '../../shared/socket/local-api.ts'
import type { Counters } from '../base/counters.ts'
import type { RequestContext } from '../base/request-context.ts'
import type { Cache } from '../cache/cache.ts'
import type { CachedBlob } from '../cache/entries.ts'
import { CacheRefusal } from '../cache/quota.ts'
import type { Downloads } from '../swarm/downloads.ts'
import type { ReadThroughs } from '../swarm/read-throughs.ts'
import { TransferStats } from '../swarm/transfer-stats.ts'
import type { TrackerClient } from '../tracker-client/tracker-client.ts'
import {
  type AccessPattern,
  type BlobReader,
  type Deliver,
  type OfferExtent,
  type ReadRange,
  SourceLost,
} from './blob-reader.ts'
import { CachedReader, DownloadReader, ReadThroughReader } from './source-readers.ts'

export interface FallbackDeps {
  cache: Pick<Cache, 'entries' | 'reader' | 'scrubber' | 'writer'>
  counters: Counters
  downloads: Pick<Downloads, 'has' | 'join'>
  readThroughs: ReadThroughs
  trackerClient: Pick<TrackerClient, 'require'>
}

interface FallbackOptions {
  access: AccessPattern
  /** How long opening a source may wait for the tracker. */
  timeoutMs: number
  /**
   * `required`: the read fails with `CacheRefusal` if the blob cannot be cached.
   * `unwanted`: enough other agents hold the blob, so it is read through unless it is cached or being downloaded.
   */
  caching?: 'required' | 'unwanted'
}

/** A source that is open or opening. It is closed once it has been retired and its last read has ended. */
export interface SourceHandle {
  reader: Promise<BlobReader>
  abortController: AbortController
  reads: number
}

/** If a block is still wrong on disk after this many tries in a row, the disk is treated as broken. */
const maxTries = 4

/**
 * Reads a blob from the first source that works: the cache, a download into the cache, or a read-through from the
 * network if the cache cannot take the blob. When a source fails during a read, the next continues from the same byte.
 */
export class FallbackReader implements BlobReader {
  /** Where the bytes came from. It is absent while nothing has had to be fetched. */
  stats: TransferStats | undefined
  protected current: SourceHandle | undefined
  /** The requests that are reading. Each is notified of the source's progress. */
  protected readonly contexts = new Set<RequestContext>()
  protected isCacheRefused = false
  protected isClosed = false
  #isDiskBroken = false

  constructor(
    protected readonly deps: FallbackDeps,
    protected readonly record: FileRecord,
    protected readonly options: FallbackOptions,
  ) {}

  async list(context: RequestContext): Promise<BlockList> {
    const found: { list?: BlockList } = {}
    await this.#withSource({ start: 0, end: Infinity }, context, async (source) => {
      found.list = await source.list(context)
    })
    return found.list as BlockList
  }

  read(range: ReadRange, context: RequestContext, deliver: Deliver, offer?: OfferExtent): Promise<void> {
    const remaining = { ...range, end: Math.min(range.end, this.record.size) }
    const deliverNext: Deliver = (bytes) => {
      remaining.start += bytes.length
      return deliver(bytes)
    }
    const offerNext: OfferExtent = async (extent) => {
      const isCopied = (await offer?.(extent)) ?? false
      if (isCopied) remaining.start += bytesInExtent(extent)
      return isCopied
    }
    return this.#withSource(remaining, context, (source) =>
      source.read({ ...remaining }, context, deliverNext, offer && offerNext),
    )
  }

  async close(): Promise<void> {
    this.isClosed = true
    if (this.current) await this.retire(this.current)
  }

  /** Starts to open the best source that is available now. */
  protected openSource(): SourceHandle {
    const abortController = new AbortController()
    const owner: RequestContext = {
      signal: abortController.signal,
      timeoutMs: this.options.timeoutMs,
      advance: (progress) => this.contexts.forEach(({ advance }) => advance(progress)),
    }
    return { reader: this.#choose(owner), abortController, reads: 0 }
  }

  /** Stops new reads from using the source. It is closed now if it is idle, or else when its last read ends. */
  protected async retire(handle: SourceHandle): Promise<void> {
    if (this.current === handle) this.current = undefined
    if (handle.reads > 0 || handle.abortController.signal.aborted) return
    handle.abortController.abort()
    await handle.reader.then((reader) => reader.close()).catch(() => undefined)
  }

  async #choose(owner: RequestContext): Promise<BlobReader> {
    const [{ cache, counters, downloads, readThroughs, trackerClient }, { record }] = [this.deps, this]
    const { access, caching } = this.options
    const cached = (): CachedBlob | undefined => (this.#isDiskBroken ? undefined : cache.entries.get(record.digest))
    if (!cached()) await trackerClient.require(owner)
    const entry = cached()
    if (entry) return CachedReader.open(cache, entry, owner)
    const shouldSkipCache = caching === 'unwanted' || record.size > cache.entries.usage.maxBytes
    if (shouldSkipCache && caching !== 'required' && !downloads.has(record.digest)) this.isCacheRefused = true
    if (!this.isCacheRefused) {
      const reader = new DownloadReader(this.deps, record, access, owner)
      this.stats = reader.download.stats
      return reader
    }
    this.stats ??= new TransferStats(counters)
    return new ReadThroughReader(await readThroughs.open(record, this.stats, owner), access)
  }

  /** Runs `use` on one source after another until it succeeds. `remaining` shrinks as `use` delivers bytes. */
  async #withSource(
    remaining: ByteRange,
    context: RequestContext,
    use: (source: BlobReader) => Promise<void>,
  ): Promise<void> {
    this.contexts.add(context)
    try {
      for (let tries = 1; ; tries++) {
        const { start } = remaining
        const failure = await this.#attempt(context, use)
        if (!failure) return
        if (remaining.start > start) tries = 0
        this.#isDiskBroken ||= tries >= maxTries
        if (failure instanceof SourceLost && tries < maxTries) continue
        if (this.options.caching === 'required')
          throw failure instanceof CacheRefusal
            ? failure
            : new CacheRefusal("the agent's disk does not give back what is written to it; check the disk")
        this.isCacheRefused = true
        if (remaining.start >= remaining.end) return
      }
    } finally {
      this.contexts.delete(context)
    }
  }

  /** Returns the failure if another source might do better, and throws any other. */
  async #attempt(context: RequestContext, use: (source: BlobReader) => Promise<void>): Promise<Error | undefined> {
    if (this.isClosed) throw new Error('the file was closed')
    const handle = (this.current ??= this.openSource())
    handle.reads++
    try {
      await use(await unlessAborted(handle.reader, context.signal))
      return undefined
    } catch (error) {
      // A request that has ended says nothing about the source, which other requests may be using.
      if (!context.signal.aborted && this.current === handle) this.current = undefined
      if (error instanceof SourceLost || error instanceof CacheRefusal) return error
      throw error
    } finally {
      if (--handle.reads === 0 && this.current !== handle) await this.retire(handle)
    }
  }
}
