import { unlessAborted } from '../../shared/async/waiting.ts'
import { limits } from '../../shared/base/limits.ts'
import type { Block } from '../../shared/model/block-list.ts'
import type { Digest } from '../../shared/model/ids.ts'
import type { FileRecord } from '../../shared/model/record.ts'
import { type RequestContext, Semaphore } from '../base/request-context.ts'
import type { CachedFile } from '../cache/cache.ts'
import { CacheRefusal } from '../cache/quota.ts'
import type { Scrubber } from '../cache/scrubber.ts'
import { Download, type DownloadDeps } from '../swarm/download.ts'
import { ReadThrough } from '../swarm/read-through.ts'
import { shareFetch } from '../swarm/shared-fetch.ts'
import { TransferStats } from '../swarm/transfer-stats.ts'
import type { Announcer } from '../tracker-client/announcer.ts'

export interface FetcherDeps extends Omit<DownloadDeps, 'slots'> {
  announcer: Announcer
  downloads: Map<Digest, Download>
  scrubber: Scrubber
}

/** Someone who takes a blob's verified blocks in order. */
export interface Reader {
  /** The hold on the bytes is the reader's. */
  deliver: (bytes: Buffer) => Promise<void>
  /** Enough others hold the blob: it is cached only if it is here already. */
  wellHeld: boolean
}

/** One errand's way through one blob. It can change sources between any two blocks, and the reader sees no break. */
class Passage {
  index = 0
  offset = 0
  /** Absent while nothing has had to be fetched. */
  stats: TransferStats | undefined

  constructor(
    readonly record: FileRecord,
    readonly context: RequestContext,
    readonly reader: Reader | undefined,
  ) {}

  async pass({ bytes }: Block): Promise<void> {
    await this.reader?.deliver(bytes)
    this.index++
    this.offset += bytes.length
  }

  /** Returns whether `read` gave all that was still wanted. */
  async pour(read: () => Promise<Block | undefined>): Promise<boolean> {
    while (this.reader && this.offset < this.record.size) {
      const block = await read()
      if (!block) return false
      await this.pass(block)
    }
    return true
  }
}

/** A block that is still wrong on disk after being fetched this often shows a broken disk, not a passing fault. */
export const maxRounds = 4

export function brokenDisk(): CacheRefusal {
  return new CacheRefusal("the agent's disk does not give back what is written to it; check the disk")
}

/** Gets blobs for errands: from the cache, through a download that all askers share, or else by reading through. */
export class Fetcher {
  readonly #slots = {
    downloads: new Semaphore(limits.downloads),
    readThroughs: new Semaphore(limits.readThroughs, limits.idlePermitMs),
  }

  constructor(private readonly deps: FetcherDeps) {}

  /** Without a reader, it brings the blob into the cache or fails. Returns what was fetched, if anything was. */
  async fetch(record: FileRecord, context: RequestContext, reader?: Reader): Promise<TransferStats | undefined> {
    const [passage, startMs] = [new Passage(record, context, reader), performance.now()]
    this.deps.counters.countRequest(this.isCached(record))
    const stats = await this.#fetch(passage)
    if (stats) this.deps.counters.onFetched('file', (performance.now() - startMs) / 1000)
    return stats
  }

  async #fetch(passage: Passage): Promise<TransferStats | undefined> {
    const { record, context, reader } = passage
    try {
      if (await this.#throughCache(passage)) return passage.stats
    } catch (error) {
      if (!reader || !(error instanceof CacheRefusal)) throw error
    }
    const stats = (passage.stats ??= new TransferStats(this.deps.counters))
    if (passage.offset === record.size) return stats
    const reading = await this.readThrough(record, context, stats)
    try {
      const { list } = reading
      await passage.pour(() => {
        const { index, offset } = passage
        reading.demand({ first: index, end: list.indexAt(offset + limits.readAheadBytes) })
        return reading.read(index, context.signal, { last: true })
      })
    } finally {
      reading.close()
    }
    return stats
  }

  isCached({ digest }: FileRecord): boolean {
    return this.deps.cache.entry(digest) !== undefined
  }

  /** `undefined` if there is no sound copy after all. */
  async openCached({ digest }: FileRecord, context: RequestContext): Promise<CachedFile | undefined> {
    const { cache, scrubber } = this.deps
    const entry = cache.entry(digest)
    if (!entry) return undefined
    const unpin = cache.pin(entry)
    try {
      await unlessAborted(scrubber.ensureIntact(entry, context), context.signal)
      return cache.entry(digest) === entry ? await cache.open(entry) : undefined
    } finally {
      unpin()
    }
  }

  /** The download that all askers share, which the errand must leave; or `undefined` if the blob is cached by now. */
  async joinDownload(record: FileRecord, context: RequestContext): Promise<Download | undefined> {
    const { announcer, downloads, trackerClient } = this.deps
    await trackerClient.require(context)
    if (this.isCached(record)) return undefined
    const deps = { ...this.deps, slots: this.#slots.downloads }
    const start = (earlier: Download | undefined): Download => new Download(deps, record, earlier)
    const download = shareFetch(downloads, record.digest, start, () => announcer.changed(record.digest))
    download.join(context)
    return download
  }

  async readThrough(
    record: FileRecord,
    context: RequestContext,
    stats = new TransferStats(this.deps.counters),
  ): Promise<ReadThrough> {
    await this.deps.trackerClient.require(context)
    return ReadThrough.open({ ...this.deps, slots: this.#slots.readThroughs }, record, stats, context)
  }

  /** Returns false where the blob is better not cached. */
  async #throughCache(passage: Passage): Promise<boolean> {
    const { cache, downloads } = this.deps
    const { digest, size } = passage.record
    for (
      let rounds = 0, stuckAt = 0;
      rounds < maxRounds;
      rounds = passage.index > stuckAt ? 0 : rounds + 1, stuckAt = passage.index
    ) {
      if (cache.entry(digest)) {
        if (await this.#fromCache(passage)) return true
      } else if (passage.reader && !downloads.has(digest) && (passage.reader.wellHeld || size > cache.usage.maxBytes)) {
        return false
      } else if (await this.#fromDownload(passage)) {
        return true
      }
    }
    throw brokenDisk()
  }

  async #fromCache(passage: Passage): Promise<boolean> {
    const { record, context } = passage
    const file = await this.openCached(record, context)
    if (!file) return false
    const read = (): Promise<Block | undefined> => {
      context.advance({ phase: 'reading', doneBytes: passage.offset, totalBytes: record.size })
      return file.read(passage.index)
    }
    return passage.pour(read).finally(file.close)
  }

  async #fromDownload(passage: Passage): Promise<boolean> {
    const { record, context } = passage
    const download = await this.joinDownload(record, context)
    if (!download) return false
    passage.stats = download.stats
    try {
      download.demand('all')
      const poured = await passage.pour(() => download.read(passage.index, context.signal))
      await unlessAborted(download.done, context.signal)
      await this.deps.cache.flush()
      return poured
    } finally {
      await download.leave(context)
    }
  }
}
