import { mapConcurrently } from '../../shared/async/concurrency.ts'
import { sleep, unlessAborted } from '../../shared/async/waiting.ts'
import { causeOf } from '../../shared/base/errors.ts'
import { limits } from '../../shared/base/limits.ts'
import type { Log } from '../../shared/base/log.ts'
import type { Disk } from '../../shared/io/disk.ts'
import { readChunks, withFile } from '../../shared/io/files.ts'
import { scan, type Scanned } from '../../shared/io/scan.ts'
import { type BlockList, bytesInBlocks } from '../../shared/model/block-list.ts'
import { formatDigest } from '../../shared/model/ids.ts'
import type { Verified } from '../../shared/socket/local-api.ts'
import type { RequestContext } from '../base/request-context.ts'
import { crcFor, isPacked, isVerified } from './blob-metadata.ts'
import type { CacheIndex } from './cache-index.ts'
import { type CacheReader, ignoreLost } from './cache-reader.ts'
import type { CachedBlob, CacheEntries } from './entries.ts'
import type { Evictor } from './evictor.ts'
import type { Layout } from './layout.ts'
import type { Syncer } from './syncer.ts'

type ProgressListener = Pick<RequestContext, 'advance'>

interface ScrubberDeps {
  disk: Disk
  entries: CacheEntries
  evictor: Pick<Evictor, 'markCorrupt'>
  index: Pick<CacheIndex, 'save'>
  layout: Layout
  log: Log
  reader: Pick<CacheReader, 'open'>
  syncer: Pick<Syncer, 'add'>
}

/** The scrub looks for files that are due at least this often. */
const scrubRoundMs = 10 * 60_000

/** Hashes cached files again: when a file's size or time has changed, on request, and slowly in the background. */
export class Scrubber {
  readonly #hashing = new Map<CachedBlob, { result: Promise<Scanned | undefined>; listeners: Set<ProgressListener> }>()
  readonly #abortController = new AbortController()
  readonly #scrubbing: Promise<void>

  constructor(
    private readonly deps: ScrubberDeps,
    scrubEveryMs: number,
  ) {
    this.#scrubbing = this.#scrub(scrubEveryMs).catch(() => undefined)
  }

  /** Hashes the copy again if its size or time has changed. */
  async ensureIntact(entry: CachedBlob, listener?: ProgressListener): Promise<void> {
    const stats = await this.deps.disk.stat(this.deps.layout.fileOf(entry)).catch(ignoreLost)
    const hasRightSize = isPacked(entry) || stats?.size === entry.size
    if (!hasRightSize || stats?.mtimeMs !== entry.stampMs) await this.rehash(entry, listener)
  }

  /** Hashes the entries that are unverified. Afterwards, each entry either has the right size or has left the cache. */
  async ensureVerified(entries: readonly CachedBlob[], context: RequestContext): Promise<void> {
    const unknown = entries.filter((entry) => !isVerified(entry))
    await mapConcurrently(unknown, limits.hashesAtOnce, async (entry) => {
      if (!isVerified(entry) && this.deps.entries.isCurrent(entry))
        await unlessAborted(this.rehash(entry, context), context.signal)
    })
  }

  /**
   * Hashes the file, and returns its actual digest and block list, or `undefined` if it cannot be read. If the file
   * does not match the entry, the entry is removed. Concurrent calls share one pass over the file; with `forceNew`, the
   * result comes from a pass that starts after this call.
   */
  async rehash(
    entry: CachedBlob,
    listener?: ProgressListener,
    { forceNew } = { forceNew: false },
  ): Promise<Scanned | undefined> {
    if (forceNew && this.#hashing.has(entry)) await this.rehash(entry, listener)
    const listeners = this.#hashing.get(entry)?.listeners ?? new Set()
    if (listener) listeners.add(listener)
    const result =
      this.#hashing.get(entry)?.result ?? this.#hash(entry, listeners).finally(() => this.#hashing.delete(entry))
    this.#hashing.set(entry, { result, listeners })
    return result
  }

  async verifyAll({ signal, advance }: RequestContext): Promise<Verified> {
    const verified: Verified = { files: 0, bytes: 0, dropped: [] }
    const totalBytes = this.deps.entries.usage.bytes
    for (const entry of this.deps.entries.all()) {
      if (!this.deps.entries.isCurrent(entry)) continue
      const reportProgress = (doneBytes: number): void =>
        advance({ phase: 'checking', doneBytes: verified.bytes + doneBytes, totalBytes })
      const found = await unlessAborted(
        this.rehash(entry, { advance: ({ doneBytes }) => reportProgress(doneBytes) }),
        signal,
      )
      if (found?.digest !== entry.digest) verified.dropped.push(formatDigest(entry.digest))
      verified.files++
      verified.bytes += entry.size
      reportProgress(0)
    }
    return verified
  }

  async close(): Promise<void> {
    this.#abortController.abort()
    await this.#scrubbing
  }

  async #hash(entry: CachedBlob, listeners: Set<ProgressListener>): Promise<Scanned | undefined> {
    const [{ pack, offset }, unpin] = [entry, this.deps.entries.pin(entry)]
    let doneBytes = 0
    try {
      const found = await withFile(this.deps.disk, this.deps.layout.fileOf(entry), 'r', async (file) => {
        const { size, mtimeMs } = await file.stat()
        const end = pack === undefined ? Math.min(size, entry.size + 1) : offset + entry.size
        const scanned = await scan(
          readChunks(file, end, this.#abortController.signal, offset),
          (blocks) => {
            doneBytes += bytesInBlocks(blocks)
            for (const listener of listeners) listener.advance({ phase: 'checking', doneBytes, totalBytes: entry.size })
          },
          { crcs: true },
        )
        return { ...scanned, stampMs: mtimeMs }
      }).catch(ignoreLost)
      // The blob was unpacked meanwhile, so that was not its file.
      if (entry.pack !== pack) return await this.#hash(entry, listeners)
      if (found?.digest === entry.digest && found.list.size === entry.size) this.#markVerified(entry, found)
      else await this.deps.evictor.markCorrupt(entry, found ? 'damaged' : 'missing')
      return found
    } finally {
      unpin()
    }
  }

  /** Records that the whole file has just been hashed and is intact. If its time has changed, it is synced again. */
  #markVerified(entry: CachedBlob, hashed?: { list: BlockList; stampMs: number }): void {
    const { entries, index, syncer } = this.deps
    if (!entries.isCurrent(entry)) return
    entry.checkedMs = Date.now()
    if (hashed) entry.crc = crcFor(hashed.list)
    index.save(entry, hashed?.list)
    if (!hashed || hashed.stampMs === entry.stampMs) return
    Object.assign(entry, { stampMs: hashed.stampMs, synced: false })
    syncer.add(entry)
  }

  async #scrub(everyMs: number): Promise<never> {
    const { signal } = this.#abortController
    for (;;) {
      const due = this.deps.entries
        .all()
        .filter((entry) => !isVerified(entry) || Date.now() - entry.checkedMs >= everyMs)
      for (const entry of due.sort((one, other) => one.checkedMs - other.checkedMs)) {
        signal.throwIfAborted()
        if (!this.deps.entries.isCurrent(entry)) continue
        // An unverified file cannot be served until it is hashed, so it is hashed at full speed.
        await (isVerified(entry) ? this.#scrubOne(entry) : this.rehash(entry)).catch((error: unknown) => {
          signal.throwIfAborted()
          this.deps.log.warn({ digest: entry.digest, cause: causeOf(error) }, 'cannot scrub a cached file')
        })
      }
      await sleep(Math.min(everyMs, scrubRoundMs), signal)
    }
  }

  /**
   * Verifies one file at the scrub's slow rate. That may take hours, so the file is opened anew for each block rather
   * than staying pinned.
   */
  async #scrubOne(entry: CachedBlob): Promise<void> {
    await this.ensureIntact(entry)
    for (let [index, offset] = [0, 0]; offset < entry.size; index++) {
      const file = this.deps.entries.isCurrent(entry) ? await this.deps.reader.open(entry) : undefined
      if (!file) return
      const block = await file.read(index, { fromDisk: true, rehash: true }).finally(file.close)
      if (!block) return
      offset += block.bytes.length
      await sleep(
        Math.max(block.bytes.length, limits.minBlockBytes) / limits.scrubBytesPerMs,
        this.#abortController.signal,
      )
    }
    this.#markVerified(entry)
  }
}
