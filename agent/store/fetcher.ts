import type { Block } from '../../shared/model/block-list.ts'
import type { Digest } from '../../shared/model/ids.ts'
import { limits } from '../../shared/base/limits.ts'
import type { FileRecord } from '../../shared/model/record.ts'
import { unlessAborted } from '../../shared/async/waiting.ts'
import type { CachedFile } from '../cache/cache.ts'
import type { Inspector } from '../cache/scrubber.ts'
import { CacheRefusal } from '../cache/quota.ts'
import { type Errand, Turns } from '../base/request-context.ts'
import type { Announcer } from '../tracker-client/announcer.ts'
import { Download, type DownloadParts } from '../swarm/download.ts'
import { ReadThrough } from '../swarm/read-through.ts'
import { shareFetch } from '../swarm/shared-fetch.ts'
import { Sources } from '../swarm/transfer-stats.ts'

export interface FetcherParts extends Omit<DownloadParts, 'turns'> {
  announcer: Announcer
  downloads: Map<Digest, Download>
  inspector: Inspector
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
  sources: Sources | undefined

  constructor(
    readonly record: FileRecord,
    readonly errand: Errand,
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
  readonly #turns = {
    downloads: new Turns(limits.downloads),
    readThroughs: new Turns(limits.readThroughs, limits.idleTurnMs),
  }

  constructor(private readonly parts: FetcherParts) {}

  /** Without a reader, it brings the blob into the cache or fails. Returns what was fetched, if anything was. */
  async fetch(record: FileRecord, errand: Errand, reader?: Reader): Promise<Sources | undefined> {
    const [passage, startMs] = [new Passage(record, errand, reader), performance.now()]
    this.parts.counters.countRequest(this.isCached(record))
    const sources = await this.#fetch(passage)
    if (sources) this.parts.counters.onFetched('file', (performance.now() - startMs) / 1000)
    return sources
  }

  async #fetch(passage: Passage): Promise<Sources | undefined> {
    const { record, errand, reader } = passage
    try {
      if (await this.#throughCache(passage)) return passage.sources
    } catch (error) {
      if (!reader || !(error instanceof CacheRefusal)) throw error
    }
    const sources = (passage.sources ??= new Sources(this.parts.counters))
    if (passage.offset === record.size) return sources
    const reading = await this.readThrough(record, errand, sources)
    try {
      const { list } = reading
      await passage.pour(() => {
        const { index, offset } = passage
        reading.demand({ first: index, end: list.indexAt(offset + limits.readAheadBytes) })
        return reading.read(index, errand.signal, { last: true })
      })
    } finally {
      reading.close()
    }
    return sources
  }

  isCached({ digest }: FileRecord): boolean {
    return this.parts.cache.entry(digest) !== undefined
  }

  /** `undefined` if there is no sound copy after all. */
  async openCached({ digest }: FileRecord, errand: Errand): Promise<CachedFile | undefined> {
    const { cache, inspector } = this.parts
    const entry = cache.entry(digest)
    if (!entry) return undefined
    const unpin = cache.pin(entry)
    try {
      await unlessAborted(inspector.ensureSound(entry, errand), errand.signal)
      return cache.entry(digest) === entry ? await cache.open(entry) : undefined
    } finally {
      unpin()
    }
  }

  /** The download that all askers share, which the errand must leave; or `undefined` if the blob is cached by now. */
  async joinDownload(record: FileRecord, errand: Errand): Promise<Download | undefined> {
    const { announcer, downloads, uplink } = this.parts
    await uplink.require(errand)
    if (this.isCached(record)) return undefined
    const parts = { ...this.parts, turns: this.#turns.downloads }
    const start = (earlier: Download | undefined): Download => new Download(parts, record, earlier)
    const download = shareFetch(downloads, record.digest, start, () => announcer.changed(record.digest))
    download.join(errand)
    return download
  }

  async readThrough(
    record: FileRecord,
    errand: Errand,
    sources = new Sources(this.parts.counters),
  ): Promise<ReadThrough> {
    await this.parts.uplink.require(errand)
    return ReadThrough.open({ ...this.parts, turns: this.#turns.readThroughs }, record, sources, errand)
  }

  /** Returns false where the blob is better not cached. */
  async #throughCache(passage: Passage): Promise<boolean> {
    const { cache, downloads } = this.parts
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
    const { record, errand } = passage
    const file = await this.openCached(record, errand)
    if (!file) return false
    const read = (): Promise<Block | undefined> => {
      errand.advance({ phase: 'reading', doneBytes: passage.offset, totalBytes: record.size })
      return file.read(passage.index)
    }
    return passage.pour(read).finally(file.close)
  }

  async #fromDownload(passage: Passage): Promise<boolean> {
    const { record, errand } = passage
    const download = await this.joinDownload(record, errand)
    if (!download) return false
    passage.sources = download.sources
    try {
      download.demand('all')
      const poured = await passage.pour(() => download.read(passage.index, errand.signal))
      await unlessAborted(download.done, errand.signal)
      await this.parts.cache.flush()
      return poured
    } finally {
      await download.leave(errand)
    }
  }
}
