import { unlessAborted } from '../../shared/async/waiting.ts'
import { limits } from '../../shared/base/limits.ts'
import type { BlockList } from '../../shared/model/block-list.ts'
import type { FileRecord } from '../../shared/model/record.ts'
import { type RequestContext, withDeadline } from '../base/request-context.ts'
import { CacheRefusal } from '../cache/quota.ts'
import type { Download } from '../swarm/download.ts'
import type { BlobReader, Deliver, ReadRange } from './blob-reader.ts'
import { type FallbackDeps, FallbackReader, type SourceHandle } from './fallback-reader.ts'
import { CachedReader, DownloadReader, ReadThroughReader } from './source-readers.ts'

/** A blob that has been open and unread for this long is fetched whole, so that it stays readable whatever happens. */
const idleMs = 2000
/**
 * On close, a blob is also fetched whole if this fraction of it is present, because only whole blobs are kept for
 * peers.
 */
const worthFinishing = 1 / 8

/** A reader for a file that stays open and is read anywhere. It reads ahead, and decides when to fetch the rest. */
export class RandomAccessReader extends FallbackReader {
  readonly #idleTimer = setTimeout(() => void this.#fetchRest().catch(() => undefined), idleMs).unref()
  readonly #downloads = new WeakMap<SourceHandle, Download>()
  /** Where the latest read ended, and how many bytes have been read in order up to there. */
  #run = { end: 0, bytes: 0 }

  readonly #restartIdleTimer = (): void => {
    if (!this.isClosed) this.#idleTimer.refresh()
  }

  constructor(deps: FallbackDeps, record: FileRecord, timeoutMs: number) {
    super(deps, record, { access: 'random', timeoutMs })
  }

  override async read({ start, end: wantedEnd }: ReadRange, context: RequestContext, deliver: Deliver): Promise<void> {
    const end = Math.min(wantedEnd, this.record.size)
    if (end <= start) return
    const range = { start, end, aheadBytes: this.#readAhead(start, end) }
    await super.read(range, context, deliver).finally(this.#restartIdleTimer)
  }

  override list(context: RequestContext): Promise<BlockList> {
    return super.list(context).finally(this.#restartIdleTimer)
  }

  override close(): Promise<void> {
    clearTimeout(this.#idleTimer)
    const download = this.current && this.#downloads.get(this.current)
    if (download && !download.closed && download.doneBytes >= this.record.size * worthFinishing) {
      withDeadline(this.options.timeoutMs, async (context) => {
        download.join(context)
        download.demand('all')
        await unlessAborted(download.done, context.signal).finally(() => download.leave(context))
      }).catch(() => undefined)
    }
    return super.close()
  }

  protected override openSource(): SourceHandle {
    const handle = super.openSource()
    const follow = async (reader: BlobReader): Promise<void> => {
      if (!(reader instanceof DownloadReader)) return
      this.#downloads.set(handle, reader.download)
      await reader.download.whenListed(handle.abortController.signal)
      // If the download fails later, the blocks that it has fetched stay readable until a read needs another.
      reader.download.done.then(() => this.#switchToCache(handle)).catch(() => undefined)
    }
    handle.reader.then(follow).catch((error: unknown) => {
      this.isCacheRefused ||= error instanceof CacheRefusal
      return this.retire(handle)
    })
    return handle
  }

  /**
   * Returns how many bytes to read ahead: twice as many as have been read sequentially. A nearby read still counts as
   * sequential, because the kernel's own readahead requests may arrive slightly out of order.
   */
  #readAhead(start: number, end: number): number {
    const isInOrder = Math.abs(start - this.#run.end) <= limits.maxBlockBytes
    const aheadBytes = isInOrder ? Math.min(2 * this.#run.bytes, limits.readAheadBytes) : 0
    this.#run = { end, bytes: (isInOrder ? this.#run.bytes : 0) + end - start }
    return aheadBytes
  }

  /** Opens the cached file as soon as its download is done, before a weed can remove it. */
  async #switchToCache(handle: SourceHandle): Promise<void> {
    if (this.current !== handle || !this.deps.cache.entries.get(this.record.digest)) return
    const next = this.openSource()
    const reader = await next.reader.catch(() => undefined)
    // A blob that was weeded during its download leaves the cache at once, but the download can still read it.
    const isBetter = this.current === handle && reader instanceof CachedReader
    if (isBetter) this.current = next
    await this.retire(isBetter ? handle : next)
  }

  /** Runs when the file is idle. It starts to download the whole blob, or closes an unused read-through. */
  async #fetchRest(): Promise<void> {
    if (this.contexts.size > 0 || (this.isCacheRefused && !this.current)) return
    const handle = (this.current ??= this.openSource())
    const reader = await handle.reader
    if (reader instanceof DownloadReader) reader.download.demand('all')
    else if (reader instanceof ReadThroughReader && handle.reads === 0) await this.retire(handle)
  }
}
