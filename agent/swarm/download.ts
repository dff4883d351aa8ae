import { Condition, deferred, unlessAborted } from '../../shared/async/waiting.ts'
import { releaseBuffer } from '../../shared/base/buffers.ts'
import { limits } from '../../shared/base/limits.ts'
import type { Block, BlockList, BlockRange } from '../../shared/model/block-list.ts'
import { digestToBytes } from '../../shared/model/ids.ts'
import type { FileRecord } from '../../shared/model/record.ts'
import type { Semaphore } from '../base/semaphore.ts'
import type { Cache } from '../cache/cache.ts'
import type { PartialFile } from '../cache/partial-file.ts'
import { CacheRefusal } from '../cache/quota.ts'
import { BlobBlockFetcher } from './blob-block-fetcher.ts'
import { Dispatcher, type DispatcherDeps } from './dispatcher.ts'
import { requestFile } from './file-request.ts'
import { reusableBlocks } from './reuse.ts'
import { Scheduler } from './scheduler.ts'
import { SharedFetch } from './shared-fetch.ts'

export interface DownloadDeps extends DispatcherDeps {
  cache: Pick<Cache, 'entries' | 'partials' | 'reader' | 'writer'>
}

interface DownloadState {
  list: BlockList
  scheduler: Scheduler
  partial: PartialFile
  dispatcher: Dispatcher
  /** The only block of a small file, which the tracker sent with the block list. */
  inline?: Block
  /** Marks the blocks that have been searched for on this host, or are being searched for now. */
  searched: Uint8Array
}

const maxReaderWaitMs = 20

/**
 * Downloads one blob into the cache. It fetches only the blocks that are demanded. If it stops early, the fetched
 * blocks stay on disk, and a later download resumes from them.
 */
export class Download extends SharedFetch {
  readonly #started = deferred<DownloadState>()
  #state: DownloadState | undefined
  #partial: PartialFile | undefined
  #wantsAll = false
  /** The block that a reader last asked for. It is tracked only once the whole blob has been demanded. */
  #readerIndex: number | undefined
  readonly #readerMoved = new Condition()
  #doneBytes = 0

  constructor(
    private readonly deps: DownloadDeps,
    private readonly slots: Semaphore,
    private readonly record: FileRecord,
    earlier: Download | undefined,
  ) {
    super(deps.counters, earlier)
  }

  get list(): BlockList | undefined {
    return this.#state?.list
  }

  get doneBytes(): number {
    return this.#doneBytes
  }

  /** Waits for the block list. Returns `undefined` if the blob was already in the cache. */
  whenListed(signal: AbortSignal): Promise<BlockList | undefined> {
    return unlessAborted(
      Promise.race([this.#started.promise, this.done]).then(() => this.list),
      signal,
    )
  }

  /** Starts to fetch a range of blocks, or all of them. */
  demand(range: BlockRange | 'all'): void {
    if (range === 'all' && this.#wantsAll) return
    this.#wantsAll ||= range === 'all'
    this.#started.promise
      .then((state) => this.#schedule(state, range))
      .catch((error: unknown) => this.isFinished || this.abortController.abort(error))
  }

  /** Returns the block if it has been downloaded and is still intact on disk. It does not wait for a download. */
  async peek(index: number): Promise<Block | undefined> {
    const state = this.abortController.signal.aborted ? undefined : this.#state
    return state?.scheduler.has(index) ? state.partial.read(state.list, index) : undefined
  }

  /** Waits for a block that has been demanded, and gives that block priority. */
  async read(index: number, signal: AbortSignal): Promise<Block | undefined> {
    if (this.#wantsAll) this.#readerIndex = index
    this.#readerMoved.notifyAll()
    if (!this.#state) await this.whenListed(signal)
    while (!this.#state?.scheduler.has(index)) {
      if (this.isFinished) return this.done.then(() => undefined)
      this.#state?.scheduler.prioritise(index)
      await this.changed.wait(signal)
    }
    return this.peek(index)
  }

  protected async run(): Promise<void> {
    const {
      deps: { cache },
      record,
    } = this
    const trackerClient = this.deps.trackerClient.at(record.digest)
    const { signal } = this.abortController
    if (cache.entries.get(record.digest)) return
    const partial = (this.#partial = await cache.partials.open(record))
    try {
      const { list, peers, inline, joinedOn } = await requestFile(trackerClient, record, signal)
      this.count = list.count
      const scheduler = new Scheduler(list.count, Math.random, { onDemand: true })
      const blockFetcher = new BlobBlockFetcher(trackerClient, record, list, async (index, block, from) => {
        this.stats.count(block.bytes.length, from)
        if (!scheduler.has(index)) await partial.write(list, index, block)
        await this.#waitForReader(list, scheduler)
      })
      const dispatcher = new Dispatcher(this.deps, {
        blockFetcher,
        scheduler,
        joinedOn,
        onStored: (index) => this.#noteStored(list, index),
      })
      scheduler.addCandidates(peers)
      this.#started.resolve(
        (this.#state = { list, scheduler, partial, dispatcher, inline, searched: new Uint8Array(list.count) }),
      )
      await dispatcher.run(signal)
      await cache.writer.commit(partial, list, record)
    } catch (error) {
      // The cache cannot take the blob, so the partial file would only waste space.
      if (error instanceof CacheRefusal) await cache.partials.discard(partial)
      throw error
    } finally {
      // A fallback tracker would not otherwise learn that this agent has left its swarm.
      if (trackerClient.hasFailedOver) trackerClient.notifyAll('dropFile', { digests: [digestToBytes(record.digest)] })
    }
  }

  protected async cleanUp(): Promise<void> {
    if (this.#partial) await this.deps.cache.partials.close(this.#partial)
  }

  /** Looks for the blocks in the partial file and in other cached files, and asks the scheduler for the rest. */
  async #schedule(
    { list, scheduler, partial, dispatcher, inline, searched }: DownloadState,
    range: BlockRange | 'all',
  ): Promise<void> {
    const { signal } = this.abortController
    // Small files and reads of a range need no permit, so they never queue behind large downloads.
    if (range === 'all' && !inline && !scheduler.complete) await this.acquirePermit(this.slots)
    const { first, end } = range === 'all' ? { first: 0, end: list.count } : range
    const indexes: number[] = []
    for (let index = first; index < end; index++) {
      if (searched[index] === 0 && !scheduler.has(index)) indexes.push(index)
      // A search for the whole blob is slow, so it marks its blocks only at the end. A read that arrives meanwhile does
      // its own search instead of waiting.
      if (range !== 'all') searched[index] = 1
    }
    const markPresent = (index: number, from: 'reused' | 'fromTracker'): void => {
      signal.throwIfAborted()
      if (scheduler.has(index)) return
      this.stats.count(list.length(index), from)
      scheduler.markPresent(index)
      this.#noteStored(list, index)
    }
    for await (const [index, found] of partial.findExistingBlocks(list, indexes)) {
      signal.throwIfAborted()
      this.reportProgress({ phase: 'checking', doneBytes: list.offset(index + 1), totalBytes: list.size })
      if (found) markPresent(index, 'reused')
    }
    const missing = indexes.filter((index) => !scheduler.has(index))
    const localBlocks = inline
      ? missing.map((index) => [index, inline] as const)
      : reusableBlocks(this.deps.cache, list, missing)
    for await (const [index, block] of localBlocks) {
      signal.throwIfAborted()
      if (!scheduler.has(index)) await partial.write(list, index, block)
      if (!inline) releaseBuffer(block.bytes)
      markPresent(index, inline ? 'fromTracker' : 'reused')
    }
    if (range === 'all') searched.fill(1)
    scheduler.want(range === 'all' ? range : indexes)
    dispatcher.step()
  }

  /**
   * Pauses the download briefly if its reader is about to fall behind the blocks that are kept in memory. Those blocks
   * would then have to be read from disk and hashed again. A reader that is slow anyway soon falls too far behind, and
   * after that it causes no more pauses.
   */
  async #waitForReader(list: BlockList, scheduler: Scheduler): Promise<void> {
    for (
      const untilMs = performance.now() + maxReaderWaitMs;
      this.#readerIndex !== undefined && performance.now() < untilMs;
    ) {
      const behind = (this.#doneBytes - list.offset(this.#readerIndex)) / limits.hotBlockBytes
      if (behind < 1 / 4 || behind > 1 || !scheduler.has(this.#readerIndex)) return
      await this.#readerMoved.wait(this.abortController.signal, untilMs - performance.now())
    }
  }

  #noteStored(list: BlockList, index: number): void {
    this.noteHave(index, {
      phase: 'fetching',
      doneBytes: (this.#doneBytes += list.length(index)),
      totalBytes: list.size,
    })
  }
}
