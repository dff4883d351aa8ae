import { unlessAborted } from '../../shared/async/waiting.ts'
import { releaseBuffer } from '../../shared/base/buffers.ts'
import { limits } from '../../shared/base/limits.ts'
import type { Block, BlockList, BlockRange } from '../../shared/model/block-list.ts'
import type { FileRecord } from '../../shared/model/record.ts'
import { type RequestContext, withDeadline } from '../base/request-context.ts'
import { CacheRefusal } from '../cache/quota.ts'
import type { Download } from '../swarm/download.ts'
import { brokenDisk, type Fetcher, maxRounds } from './fetcher.ts'

/** Where an open blob's blocks come from for now. */
interface Source {
  list: BlockList
  demand?: (range: BlockRange) => void
  /** `undefined` means that another source is needed. */
  read: (index: number, signal: AbortSignal) => Promise<Block | undefined>
  close: () => unknown
  download?: Download
  isCached?: true
}

/** A source, and its readers. It is closed when it has been given up and the last of them is done. */
interface Spell {
  source: Promise<Source | undefined>
  abortController: AbortController
  readers: number
  /** Its source's, once that is open. */
  download?: Download
}

/** A blob that has been open and unread this long is fetched whole, so that it stays readable whatever happens. */
const idleMs = 2000
/** So is one of which this share had been fetched when it was closed: only whole blobs are kept for peers. */
const worthFinishing = 1 / 8

/** A blob that is read here and there. A read waits only for its own blocks; reads in order also fetch ahead. */
export class OpenBlob {
  #spell: Spell | undefined
  readonly #contexts = new Set<RequestContext>()
  readonly #idleTimer = setTimeout(() => void this.#whenIdle().catch(() => undefined), idleMs).unref()
  #cacheRefused = false
  #closed = false
  #run = { end: 0, bytes: 0 }

  constructor(
    private readonly fetcher: Fetcher,
    private readonly record: FileRecord,
    private readonly timeoutMs: number,
  ) {}

  /** Takes hold of the cached copy, if there is one: it then stays readable even if it is weeded. */
  async hold(context: RequestContext): Promise<void> {
    if (this.fetcher.isCached(this.record)) await this.#use(context, () => Promise.resolve(true))
  }

  /** Shorter than `length` only at the end of the blob. */
  async read(offset: number, length: number, context: RequestContext): Promise<Buffer> {
    const end = Math.min(offset + length, this.record.size)
    if (end <= offset) return Buffer.alloc(0)
    const ahead = this.#ahead(offset, end)
    return this.#use(context, async ({ list, demand, read }) => {
      const [first, last] = [list.indexAt(offset), list.indexAt(end - 1)]
      demand?.(
        list.size <= limits.maxBlockBytes
          ? { first: 0, end: list.count }
          : { first, end: list.indexAt(Math.min(end + ahead, list.size) - 1) + 1 },
      )
      const blocks = await Promise.all(
        Array.from({ length: last - first + 1 }, (_, at) => read(first + at, context.signal)),
      )
      const bytes = Buffer.allocUnsafe(end - offset)
      for (const [at, block] of blocks.entries()) {
        if (!block) return undefined
        const start = list.offset(first + at)
        block.bytes.copy(bytes, Math.max(0, start - offset), Math.max(0, offset - start))
        releaseBuffer(block.bytes)
      }
      return bytes
    })
  }

  async close(): Promise<void> {
    this.#closed = true
    clearTimeout(this.#idleTimer)
    const spell = this.#spell
    if (!spell) return
    const { download } = spell
    if (download && !download.closed && download.doneBytes >= this.record.size * worthFinishing) {
      withDeadline(this.timeoutMs, async (context) => {
        download.join(context)
        download.demand('all')
        await unlessAborted(download.done, context.signal).finally(() => download.leave(context))
      }).catch(() => undefined)
    }
    await this.#giveUp(spell)
  }

  /** As far ahead as the reader has come in order. The kernel's own reads ahead may arrive a little out of it. */
  #ahead(offset: number, end: number): number {
    const inOrder = Math.abs(offset - this.#run.end) <= limits.maxBlockBytes
    const ahead = inOrder ? Math.min(2 * this.#run.bytes, limits.readAheadBytes) : 0
    this.#run = { end, bytes: (inOrder ? this.#run.bytes : 0) + end - offset }
    return ahead
  }

  /** Runs `use` on one source after another, until it gives something. */
  async #use<T>(context: RequestContext, use: (source: Source) => Promise<T | undefined>): Promise<T> {
    this.#contexts.add(context)
    try {
      for (let round = 0; round < maxRounds; round++) {
        if (this.#closed) throw new Error('the file was closed')
        const spell = (this.#spell ??= this.#begin())
        spell.readers++
        try {
          const source = await unlessAborted(spell.source, context.signal)
          const result = source && (await use(source))
          if (result !== undefined) return result
          this.#retire(spell)
        } catch (error) {
          if (!context.signal.aborted) this.#retire(spell)
          if (!(error instanceof CacheRefusal)) throw error
          this.#cacheRefused = true
        } finally {
          if (--spell.readers === 0 && this.#spell !== spell) void this.#giveUp(spell)
        }
      }
      throw brokenDisk()
    } finally {
      this.#contexts.delete(context)
      if (!this.#closed) this.#idleTimer.refresh()
    }
  }

  #begin(): Spell {
    const abortController = new AbortController()
    const context: RequestContext = {
      signal: abortController.signal,
      timeoutMs: this.timeoutMs,
      advance: (progress) => this.#contexts.forEach(({ advance }) => advance(progress)),
    }
    const spell: Spell = { source: this.#open(context), abortController, readers: 0 }
    spell.source.then(
      // The whole copy is taken hold of at once, before a weed can take it.
      (source) => (spell.download = source?.download)?.done.then(() => this.#replace(spell)).catch(() => undefined),
      () => this.#retire(spell),
    )
    return spell
  }

  async #open(context: RequestContext): Promise<Source | undefined> {
    const { fetcher, record } = this
    if (fetcher.isCached(record)) {
      const file = await fetcher.openCached(record, context)
      return file && { list: file.list, read: (index) => file.read(index), close: file.close, isCached: true }
    }
    if (this.#cacheRefused) {
      const reading = await fetcher.readThrough(record, context)
      return {
        list: reading.list,
        demand: (range) => reading.demand(range),
        read: (index, signal) => reading.read(index, signal),
        close: () => reading.close(),
      }
    }
    const download = await fetcher.joinDownload(record, context)
    const close = (): Promise<void> | undefined => download?.leave(context)
    const list = await download?.whenListed(context.signal).catch(async (error: unknown) => {
      await close()
      throw error
    })
    if (!download || !list) return close()?.then(() => undefined)
    return {
      list,
      download,
      close,
      demand: (range) => download.demand(range),
      read: (index, signal) => download.read(index, signal),
    }
  }

  async #replace(spell: Spell): Promise<void> {
    if (this.#spell !== spell || !this.fetcher.isCached(this.record)) return
    const next = this.#begin()
    const source = await next.source.catch(() => undefined)
    // The copy of a weeded blob leaves the cache at once, and the download can still read it.
    const isBetter = this.#spell === spell && source?.isCached
    if (isBetter) this.#spell = next
    await this.#giveUp(isBetter ? spell : next)
  }

  async #whenIdle(): Promise<void> {
    if (this.#contexts.size > 0 || (this.#cacheRefused && !this.#spell)) return
    const spell = (this.#spell ??= this.#begin())
    const source = await spell.source
    if (source?.download) source.download.demand('all')
    else if (!source?.isCached && spell.readers === 0) await this.#giveUp(spell)
  }

  #retire(spell: Spell): void {
    if (this.#spell === spell) this.#spell = undefined
  }

  async #giveUp(spell: Spell): Promise<void> {
    this.#retire(spell)
    if (spell.abortController.signal.aborted || spell.readers > 0) return
    spell.abortController.abort()
    await spell.source.then((source) => source?.close()).catch(() => undefined)
  }
}
