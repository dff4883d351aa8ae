import type { FileHandle } from 'node:fs/promises'
import { deferred, unlessAborted } from '../../shared/async/waiting.ts'
import { releaseBuffer } from '../../shared/base/buffers.ts'
import { limits } from '../../shared/base/limits.ts'
import { type Block, type BlockList, type BlockRange, indexesIn } from '../../shared/model/block-list.ts'
import { digestToBytes } from '../../shared/model/ids.ts'
import type { FileRecord } from '../../shared/model/record.ts'
import type { Network } from '../../shared/rpc/network.ts'
import type { OfferedStream } from '../../shared/stream/streams.ts'
import type { Semaphore } from '../base/semaphore.ts'
import type { Cache } from '../cache/cache.ts'
import type { BlockReadOptions } from '../cache/hot-blocks.ts'
import type { PartialFile } from '../cache/partial-file.ts'
import { CacheRefusal } from '../cache/quota.ts'
import { readRun } from '../cache/read-run.ts'
import type { TrackerClient } from '../tracker-client/tracker-client.ts'
import { BlobBlockFetcher } from './blob-block-fetcher.ts'
import { type ChainJob, ChainMember } from './chain-member.ts'
import { Dispatcher, type DispatcherDeps } from './dispatcher.ts'
import { requestFile } from './file-request.ts'

import type { IngestFollowers } from './ingest-followers.ts'
import { reusableBlocks } from './reuse.ts'
import { Scheduler } from './scheduler.ts'
import { SharedFetch } from './shared-fetch.ts'

/** What the downloads of both blobs and bundles need. */
export interface FetchDeps extends DispatcherDeps {
  cache: Pick<Cache, 'bulkMode' | 'entries' | 'layout' | 'partials' | 'reader' | 'writer'>
  network: Pick<Network, 'streams'>
}

export interface DownloadDeps extends FetchDeps {
  followers: Pick<IngestFollowers, 'takeHeadStart'>
}

interface DownloadState {
  list: BlockList
  scheduler: Scheduler
  partial: PartialFile
  dispatcher: Dispatcher
  trackerClient: TrackerClient
  /** The only block of a small file, which the tracker sent with the block list. */
  inline?: Block
  /** Marks the blocks that have been searched for on this host, or are being searched for now. */
  searched: Uint8Array
  /** Resolves when a head start has ended, with the block at which a stream would then start. */
  afterHeadStart?: Promise<number>
}

/** A stream repeats the blocks that this host has already, so it is used only if they are at most this share. */
const maxRepeatedShare = 0.01

/**
 * Downloads one blob into the cache. It fetches only the blocks that are demanded. If it stops early, the fetched
 * blocks stay on disk, and a later download resumes from them.
 */
export class Download extends SharedFetch {
  readonly #started = deferred<DownloadState>()
  #state: DownloadState | undefined
  #partial: PartialFile | undefined
  #chainMember: ChainMember | undefined
  /** Set at the end. It resolves when the next agent in the chain has had the rest of the file. */
  #forwarding: Promise<unknown> | undefined
  #wantsAll = false
  #hasReader = false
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

  /** The file that the blocks are written to. It moves into the cache when the download is complete. */
  get file(): { handle: FileHandle; sharedPath: () => string | undefined } | undefined {
    const [{ cache }, { digest }, partial] = [this.deps, this.record, this.#partial]
    const sharedPath = (): string | undefined => {
      const entry = cache.entries.get(digest)
      if (!entry) return partial?.path
      return entry.exported ? undefined : cache.layout.blob(digest)
    }
    return partial && { handle: partial.handle, sharedPath }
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

  /** Whether the blocks come as a stream. Nobody then needs a block again once it has been forwarded. */
  get isStreamed(): boolean {
    return (this.#chainMember?.passedBytes ?? 0) > 0
  }

  /** Drops the file's pages before `end` from the page cache, except those that the chain has yet to pass on. */
  dropPagesBefore(end: number): void {
    this.#partial?.dropPagesBefore(Math.min(end, this.#chainMember?.passedBytes ?? 0))
  }

  offerStream(first: number): OfferedStream | undefined {
    return this.#chainMember?.offer(first)
  }

  /** Returns the end of the blocks at the start of the range that are in the file. */
  presentEnd({ first, end }: BlockRange): number {
    let index = first
    while (index < end && this.#state?.scheduler.has(index)) index++
    return index
  }

  /** Returns the block if it has been downloaded and is still intact on disk. It does not wait for a download. */
  async peek(index: number, options?: BlockReadOptions): Promise<Block | undefined> {
    const state = this.abortController.signal.aborted ? undefined : this.#state
    const rehash = this.deps.cache.entries.get(this.record.digest)?.exported
    return state?.scheduler.has(index) ? state.partial.read(state.list, index, { rehash, ...options }) : undefined
  }

  /** Like `peek`, for the blocks at the start of a range that are in the file, and for a reader. See read-run.ts. */
  async peekRun(range: BlockRange): Promise<Buffer | undefined> {
    this.#hasReader = true
    const state = this.abortController.signal.aborted ? undefined : this.#state
    const rehash = this.deps.cache.entries.get(this.record.digest)?.exported
    return state && readRun(state.partial.handle, state.list, { ...range, end: this.presentEnd(range) }, { rehash })
  }

  /** Waits for a block that has been demanded, and gives that block priority. */
  async read(index: number, signal: AbortSignal, options?: BlockReadOptions): Promise<Block | undefined> {
    return (await this.#waitFor(index, signal)) ? this.peek(index, options) : undefined
  }

  /**
   * Waits for a demanded range's first blocks, and returns the end of those that are in the file. It waits for
   * `limits.runBytes` of them, because each answer costs its caller a message.
   */
  async whenPresent(range: BlockRange, signal: AbortSignal): Promise<number> {
    const leastEnd = this.list?.runEnd(range, limits.runBytes) ?? range.first
    for (let index = range.first; index < leastEnd; index++) if (!(await this.#waitFor(index, signal))) break
    return this.presentEnd(range)
  }

  protected async run(): Promise<void> {
    const {
      deps: { cache },
      record,
    } = this
    const trackerClient = this.deps.trackerClient.at(record.digest)
    const { signal } = this.abortController
    if (cache.entries.get(record.digest)) return
    const headStart = await this.deps.followers.takeHeadStart(record)
    const partial = (this.#partial = headStart?.file ?? (await cache.partials.open(record)))
    try {
      const { list, peers, inline, joinedOn } = await requestFile(trackerClient, record, {
        signal,
        advance: (progress) => this.reportProgress(progress),
      })
      const follower = headStart?.follower.isStartOf(list) ? headStart.follower : undefined
      if (headStart && !follower) await headStart.follower.stop()
      this.count = list.count
      const scheduler = new Scheduler(list.count, Math.random, { onDemand: true, runBlocks: limits.runBlocks })
      const blockFetcher = new BlobBlockFetcher(trackerClient, record, list, async (first, blocks, from) => {
        const run = { first, end: first + blocks.length }
        this.stats.count(list.bytesIn(run), from)
        if (this.presentEnd(run) < run.end) await partial.write(list, first, blocks)
      })
      const dispatcher = new Dispatcher(this.deps, {
        blockFetcher,
        scheduler,
        joinedOn,
        onStored: (indexes) => this.#noteStored(list, indexes),
      })
      scheduler.addCandidates(peers)
      const afterHeadStart = follower?.finish(list, (run) => {
        this.#noteStreamed(list, scheduler, run)
        if (this.#state) dispatcher.step()
      })
      this.#started.resolve(
        (this.#state = {
          list,
          scheduler,
          partial,
          dispatcher,
          trackerClient,
          inline,
          searched: new Uint8Array(list.count),
          afterHeadStart,
        }),
      )
      await dispatcher.run(signal)
      await Promise.all([headStart?.follower.stop(), this.#chainMember?.stopReceiving()])
      await cache.writer.commit(partial, list, record)
      this.#forwarding = this.#chainMember?.close({ isUrgent: false })
    } catch (error) {
      await Promise.all([headStart?.follower.stop(), this.#chainMember?.close({ isUrgent: true })])
      // The cache cannot take the blob, so the partial file would only waste space.
      if (error instanceof CacheRefusal) await cache.partials.discard(partial)
      throw error
    } finally {
      if (headStart) this.#forwarding = Promise.all([this.#forwarding, headStart.release()])
      // A fallback tracker would not otherwise learn that this agent has left its swarm.
      if (trackerClient.hasFailedOver) trackerClient.notifyAll('dropFile', { digests: [digestToBytes(record.digest)] })
    }
  }

  protected async cleanUp(): Promise<void> {
    const closeFile = async (): Promise<void> => {
      await this.#forwarding
      if (this.#partial) await this.deps.cache.partials.close(this.#partial)
    }
    // No request waits while the next agent in the chain gets the rest of its stream.
    if (this.#forwarding) closeFile().catch(() => undefined)
    else await closeFile()
  }

  /** Receives as much of the blob as a stream brings, if the tracker has a place for this agent in a chain. */
  async #receiveStream(
    { list, scheduler, partial, dispatcher, trackerClient }: DownloadState,
    first: number,
  ): Promise<void> {
    const [{ streams }, { signal }] = [this.deps.network, this.abortController]
    const isLong = list.size >= limits.streamedBytes && list.size - list.offset(first) >= limits.streamedBytes / 2
    if (!streams || !isLong || signal.aborted || this.isFinished) return
    const onStored: ChainJob['onStored'] = (run, from) => {
      this.stats.count(list.bytesIn(run), from)
      this.#noteStreamed(list, scheduler, run)
      dispatcher.step()
      this.#reusePagesIfSlow()
    }
    const job = { digest: digestToBytes(this.record.digest), list, partial, first, trackerClient, onStored }
    const wrong = await (this.#chainMember = new ChainMember(streams, this.deps.counters, job)).receive(signal)
    if (wrong) dispatcher.reportWrongBytes(wrong.peerId, wrong.index)
  }

  /**
   * If a stream is limited by the kernel's search for free pages, this drops the pages already written, so that the
   * stream reuses them. A reader would need them again at once, and so would a checkout, which runs in bulk mode.
   */
  #reusePagesIfSlow(): void {
    if (this.#chainMember?.slowWrites.isLimiting && !this.#hasReader && !this.deps.cache.bulkMode.isActive)
      this.dropPagesBefore(Infinity)
  }

  /**
   * Looks for the blocks in the partial file and in other cached files. A blob that this host has next to nothing of is
   * then streamed, and the scheduler is asked for whatever is left.
   */
  async #schedule(state: DownloadState, range: BlockRange | 'all'): Promise<void> {
    const { list, scheduler, partial, dispatcher, inline, searched, afterHeadStart } = state
    const { signal } = this.abortController
    const streamFirst = afterHeadStart ? await afterHeadStart : 0
    // Small files and reads of a range need no permit, so they never queue behind large downloads.
    if (range === 'all' && !inline && !scheduler.complete) await this.acquirePermit(this.slots)
    if (range === 'all' && list.size >= limits.preallocatedBytes && !scheduler.complete)
      await partial.preallocate(list.size)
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
      this.#noteStored(list, [index])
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
      if (!scheduler.has(index)) await partial.write(list, index, [block])
      if (!inline) releaseBuffer(block.bytes)
      markPresent(index, inline ? 'fromTracker' : 'reused')
    }
    if (range === 'all') searched.fill(1)
    const repeatedBytes = this.#doneBytes - list.offset(streamFirst)
    if (range === 'all' && repeatedBytes <= list.size * maxRepeatedShare && !scheduler.complete)
      await this.#receiveStream(state, streamFirst)
    scheduler.want(range === 'all' ? range : indexes)
    dispatcher.step()
  }

  /** Gives a block priority, and waits for it. Returns false if the download has ended without it. */
  async #waitFor(index: number, signal: AbortSignal): Promise<boolean> {
    this.#hasReader = true
    if (!this.#state) await this.whenListed(signal)
    while (!this.#state?.scheduler.has(index)) {
      if (this.isFinished) return this.done.then(() => false)
      this.#state?.scheduler.prioritise(index)
      await this.changed.wait(signal)
    }
    return true
  }

  /** Records a run that a stream has stored. A reader's request may have brought some of it already. */
  #noteStreamed(list: BlockList, scheduler: Scheduler, run: BlockRange): void {
    const fresh = indexesIn(run).filter((index) => !scheduler.has(index))
    for (const index of fresh) scheduler.markPresent(index)
    this.#noteStored(list, fresh)
  }

  #noteStored(list: BlockList, indexes: readonly number[]): void {
    for (const index of indexes) this.#doneBytes += list.length(index)
    this.noteHave(indexes, { phase: 'fetching', doneBytes: this.#doneBytes, totalBytes: list.size })
  }
}
