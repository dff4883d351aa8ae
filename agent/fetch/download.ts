import type { Block, BlockList } from '../../shared/blocks/block-list.ts'
import { letGo } from '../../shared/buffers.ts'
import { limits } from '../../shared/limits.ts'
import type { Progress } from '../../shared/local-api.ts'
import type { FileRecord } from '../../shared/record.ts'
import { Bell } from '../../shared/waiting.ts'
import type { Peer } from '../../shared/wire/codec.ts'
import type { Cache } from '../cache/cache.ts'
import type { PartialFile } from '../cache/partial-file.ts'
import { CacheRefusal } from '../cache/quota.ts'
import type { Errand, Turn, Turns } from '../errand.ts'
import { requestFile } from './file-request.ts'
import { reusableBlocks } from './reuse.ts'
import { Scheduler } from './scheduler.ts'
import { Sources } from './sources.ts'
import { Transfer, type TransferParts } from './transfer.ts'

export interface DownloadParts extends TransferParts {
  cache: Cache
  turns: Turns
}

const giveWayMs = 20

/** One blob on its way into the cache, for as long as any errand wants it. */
export class Download {
  /** Resolves when the blob is in the cache. */
  readonly done: Promise<void>
  /** The blocks had so far, in the order that they came. Neighbours follow it. */
  readonly gained: number[] = []
  /** Rings when there is a new block, and at the end. */
  readonly news = new Bell()
  readonly sources: Sources
  readonly #parts: DownloadParts
  readonly #errands = new Set<Errand>()
  readonly #ending = new AbortController()
  #turn: Turn | undefined
  #partial: PartialFile | undefined
  #work: { list: BlockList; scheduler: Scheduler } | undefined
  /** The block that a reader last asked for. */
  #reading: number | undefined
  readonly #readerMoved = new Bell()
  #doneBytes = 0
  #over = false

  /** It starts once `after`, an earlier download of the same blob, is out of the way. */
  constructor(parts: DownloadParts, record: FileRecord, after: Promise<unknown> | undefined) {
    this.#parts = parts
    this.sources = new Sources(parts.counters)
    this.done = this.#run(record, after).finally(() => {
      this.#over = true
      this.news.ring()
    })
  }

  /** No errand may join any more. */
  get closed(): boolean {
    return this.#over || this.#ending.signal.aborted
  }

  get list(): BlockList | undefined {
    return this.#work?.list
  }

  join(errand: Errand): void {
    this.#errands.add(errand)
  }

  /** When the last errand leaves, the download stops. What it has fetched stays, to resume from. */
  async leave(errand: Errand): Promise<void> {
    this.#errands.delete(errand)
    if (this.#errands.size > 0) return
    this.#ending.abort()
    await this.done.catch(() => undefined)
    if (this.#partial) await this.#parts.cache.closePartial(this.#partial)
  }

  /** The block, if it has come and is still right on disk. */
  async peek(index: number): Promise<Block | undefined> {
    const work = this.#ending.signal.aborted ? undefined : this.#work
    return work?.scheduler.has(index) ? this.#partial?.read(work.list, index) : undefined
  }

  /** Waits for the block, which goes to the front of the queue. */
  async read(index: number, signal: AbortSignal): Promise<Block | undefined> {
    this.#reading = index
    this.#readerMoved.ring()
    while (!this.#work?.scheduler.has(index)) {
      if (this.#over) return this.done.then(() => undefined)
      this.#work?.scheduler.urge(index)
      await this.news.next(signal)
    }
    return this.peek(index)
  }

  async #run(record: FileRecord, after: Promise<unknown> | undefined): Promise<void> {
    const { cache, turns, uplink } = this.#parts
    const { signal } = this.#ending
    await after
    signal.throwIfAborted()
    if (cache.entry(record.digest)) return
    const partial = (this.#partial = await cache.openPartial(record))
    try {
      const { list, peers, inline, joinedAt } = await requestFile(uplink, record, signal)
      // A small file need not wait behind large ones.
      if (!inline) this.#turn = await turns.take({ signal, advance: (progress) => this.#tell(progress) })
      const scheduler = new Scheduler(list.count, Math.random)
      this.#work = { list, scheduler }
      const onStored = (index: number): void => this.#noteStored(list, index)
      const store = async (index: number, block: Block, from?: Peer): Promise<void> => {
        this.sources.count(block.bytes.length, from)
        if (!scheduler.has(index)) await partial.write(list, index, block)
        await this.#keepStep(list, scheduler)
      }
      const take = (index: number, from: 'reused' | 'fromTracker'): void => {
        signal.throwIfAborted()
        this.sources.count(list.length(index), from)
        scheduler.found(index)
        onStored(index)
      }
      for await (const [index, found] of partial.survey(list)) {
        signal.throwIfAborted()
        this.#tell({ phase: 'checking', doneBytes: list.offset(index + 1), totalBytes: list.size })
        if (found) take(index, 'reused')
      }
      const missing = (index: number): boolean => !scheduler.has(index)
      for await (const [index, block] of inline ? [[0, inline] as const] : reusableBlocks(cache, list, missing)) {
        if (!missing(index)) continue
        await partial.write(list, index, block)
        letGo(block.bytes)
        take(index, inline ? 'fromTracker' : 'reused')
      }
      scheduler.offered(peers)
      await new Transfer(this.#parts, { digest: record.digest, list, scheduler, joinedAt, store, onStored }).run(signal)
      await cache.commit(partial, list, record)
    } catch (error) {
      if (error instanceof CacheRefusal) await cache.abandon(partial)
      throw error
    } finally {
      this.#turn?.end()
    }
  }

  /**
   * Gives way for a moment to a reader that is about to fall behind the blocks in memory, which would then have to be
   * read back and hashed again. A reader that is slow anyway soon falls behind, and costs nothing more.
   */
  async #keepStep(list: BlockList, scheduler: Scheduler): Promise<void> {
    for (const untilMs = performance.now() + giveWayMs; this.#reading !== undefined && performance.now() < untilMs;) {
      const behind = (this.#doneBytes - list.offset(this.#reading)) / limits.hotBlockBytes
      if (behind < 1 / 4 || behind > 1 || !scheduler.has(this.#reading)) return
      await this.#readerMoved.next(this.#ending.signal, untilMs - performance.now())
    }
  }

  #noteStored(list: BlockList, index: number): void {
    this.gained.push(index)
    this.#doneBytes += list.length(index)
    this.#tell({ phase: 'fetching', doneBytes: this.#doneBytes, totalBytes: list.size })
    this.#turn?.moved()
    this.news.ring()
  }

  #tell(progress: Progress): void {
    for (const errand of this.#errands) errand.advance(progress)
  }
}
