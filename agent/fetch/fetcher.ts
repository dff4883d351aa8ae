import { PeercacheError } from '../../shared/errors.ts'
import { type Digest, formatId, type Id } from '../../shared/ids.ts'
import type { FileRecord } from '../../shared/record.ts'
import { unlessAborted } from '../../shared/waiting.ts'
import { pollForRecord } from '../../shared/wire/codec.ts'
import type { Announcer } from '../announcer.ts'
import { nothingReceived } from '../counters.ts'
import type { Errand } from '../errand.ts'
import { Download, type DownloadParts, type Sources } from './download.ts'

/** A block that is still wrong on disk after being fetched this often shows a broken disk, not a passing fault. */
const maxRounds = 4

/** Gets blobs for errands: from the cache, or else through a download that all askers share. */
export class Fetcher {
  readonly #parts: DownloadParts
  readonly #announcer: Announcer
  readonly #downloads: Map<Digest, Download>

  constructor(parts: DownloadParts, downloads: Map<Digest, Download>, announcer: Announcer) {
    this.#parts = parts
    this.#downloads = downloads
    this.#announcer = announcer
  }

  /** A cached digest is answered here. A name is put to the tracker every time, so none is ever stale. */
  async resolve(id: Id, errand: Errand): Promise<FileRecord> {
    const { cache, uplink } = this.#parts
    const cached = id.kind === 'digest' ? cache.entry(id.digest)?.records[0] : undefined
    if (cached) return cached
    await uplink.require(errand)
    return pollForRecord(
      async () => (await uplink.call('lookup', { ids: [formatId(id)] }, errand.signal)).answers[0],
      (working) => errand.advance({ phase: 'indexing', ...working }),
    )
  }

  /**
   * Brings the blob into the cache, and gives `deliver` its verified blocks in order as they become ready.
   * A cached copy that turns out damaged is mended on the way, and the reader sees no break.
   */
  async fetch(record: FileRecord, errand: Errand, deliver?: (bytes: Buffer) => Promise<void>): Promise<Sources> {
    const { cache } = this.#parts
    let sources: Sources = { received: nothingReceived(), peers: [] }
    let index = 0
    let offset = 0
    const pour = async (read: () => Promise<{ bytes: Buffer } | undefined>): Promise<boolean> => {
      while (deliver && offset < record.size) {
        const block = await read()
        if (!block) return false
        await deliver(block.bytes)
        index++
        offset += block.bytes.length
      }
      return true
    }
    for (let rounds = 0, stuckAt = 0; ; rounds = index > stuckAt ? 0 : rounds + 1, stuckAt = index) {
      if (rounds === maxRounds) {
        throw new PeercacheError('failed', "the agent's disk does not give back what is written to it; check the disk")
      }
      const file = await unlessAborted(cache.ensureSound(record.digest, errand), errand.signal).then(() =>
        cache.open(record.digest),
      )
      if (file) {
        const reading = (): Promise<{ bytes: Buffer } | undefined> => {
          errand.advance({ phase: 'reading', doneBytes: offset, totalBytes: record.size })
          return file.read(index)
        }
        if (await pour(reading).finally(() => file.close())) break
        continue
      }
      await this.#parts.uplink.require(errand)
      if (cache.entry(record.digest)) continue
      const download = this.#download(record)
      download.join(errand)
      try {
        const poured = await pour(() => download.read(index, errand.signal))
        await unlessAborted(download.done, errand.signal)
        sources = download.sources
        if (poured) break
      } finally {
        download.leave(errand)
      }
    }
    await cache.noteUse(record)
    await this.#announcer.announced(record.digest)
    return sources
  }

  #download(record: FileRecord): Download {
    const { digest } = record
    const earlier = this.#downloads.get(digest)
    if (earlier && !earlier.closed) return earlier
    const download = new Download(
      this.#parts,
      record,
      earlier?.done.catch(() => undefined),
    )
    this.#downloads.set(digest, download)
    const forget = (): void => {
      if (this.#downloads.get(digest) === download) this.#downloads.delete(digest)
      this.#announcer.changed(digest)
    }
    download.done.then(forget, forget)
    return download
  }
}
