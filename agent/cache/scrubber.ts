import { stat } from 'node:fs/promises'
import { mapConcurrently, sleep, unlessAborted } from '../../shared/async/waiting.ts'
import { causeOf, ignoreAbsent, systemCode } from '../../shared/base/errors.ts'
import { limits } from '../../shared/base/limits.ts'
import type { Log } from '../../shared/base/log.ts'
import { readChunks, withFile } from '../../shared/io/files.ts'
import { scan, type Scanned } from '../../shared/io/scan.ts'
import { formatDigest } from '../../shared/model/ids.ts'
import type { Verified } from '../../shared/socket/local-api.ts'
import type { RequestContext } from '../base/request-context.ts'
import { isVerified } from './cache-index.ts'
import type { Cache, CachedBlob } from './cache.ts'

type ProgressListener = Pick<RequestContext, 'advance'>

/** The scrub looks for files that are due at least this often. */
const scrubRoundMs = 10 * 60_000

/** Hashes cached files again: when one has changed, when asked, and slowly in the background. */
export class Scrubber {
  readonly #hashing = new Map<CachedBlob, { result: Promise<Scanned | undefined>; listeners: Set<ProgressListener> }>()
  readonly #abortController = new AbortController()
  readonly #scrubbing: Promise<void>

  constructor(
    private readonly cache: Cache,
    scrubEveryMs: number,
    private readonly log: Log,
  ) {
    this.#scrubbing = this.#scrub(scrubEveryMs).catch(() => undefined)
  }

  /** Hashes the copy again if its size or time has changed. */
  async ensureIntact(entry: CachedBlob, listener?: ProgressListener): Promise<void> {
    const stats = await stat(this.cache.pathOf(entry.digest)).catch(ignoreAbsent)
    if (stats?.size !== entry.size || stats.mtimeMs !== entry.stampMs) await this.rehash(entry, listener)
  }

  /** Hashes those that have never been verified. After that, each has the right size, or has left the cache. */
  async verifyUnknown(entries: readonly CachedBlob[], context: RequestContext): Promise<void> {
    const unknown = entries.filter((entry) => !isVerified(entry))
    await mapConcurrently(unknown, limits.hashesAtOnce, async (entry) => {
      if (!isVerified(entry) && this.cache.entry(entry.digest) === entry)
        await unlessAborted(this.rehash(entry, context), context.signal)
    })
  }

  /** Says what the file on disk really is. If that is not the entry's blob, the entry goes. With `afresh`, it shares no hashing that has begun. */
  async rehash(
    entry: CachedBlob,
    listener?: ProgressListener,
    { afresh } = { afresh: false },
  ): Promise<Scanned | undefined> {
    if (afresh && this.#hashing.has(entry)) await this.rehash(entry, listener)
    const listeners = this.#hashing.get(entry)?.listeners ?? new Set()
    if (listener) listeners.add(listener)
    const result =
      this.#hashing.get(entry)?.result ?? this.#hash(entry, listeners).finally(() => this.#hashing.delete(entry))
    this.#hashing.set(entry, { result, listeners })
    return result
  }

  async verifyAll({ signal, advance }: RequestContext): Promise<Verified> {
    const verified: Verified = { files: 0, bytes: 0, dropped: [] }
    const totalBytes = this.cache.usage.bytes
    for (const entry of this.cache.entries()) {
      if (this.cache.entry(entry.digest) !== entry) continue
      const show = (doneBytes: number): void =>
        advance({ phase: 'checking', doneBytes: verified.bytes + doneBytes, totalBytes })
      const found = await unlessAborted(this.rehash(entry, { advance: ({ doneBytes }) => show(doneBytes) }), signal)
      if (found?.digest !== entry.digest) verified.dropped.push(formatDigest(entry.digest))
      verified.files++
      verified.bytes += entry.size
      show(0)
    }
    return verified
  }

  async close(): Promise<void> {
    this.#abortController.abort()
    await this.#scrubbing
  }

  async #hash(entry: CachedBlob, listeners: Set<ProgressListener>): Promise<Scanned | undefined> {
    const unpin = this.cache.pin(entry)
    let doneBytes = 0
    try {
      const found = await withFile(this.cache.pathOf(entry.digest), 'r', async (file) => {
        const { size, mtimeMs } = await file.stat()
        const scanned = await scan(
          readChunks(file, Math.min(size, entry.size + 1), this.#abortController.signal),
          ({ bytes }) => {
            doneBytes += bytes.length
            for (const listener of listeners) listener.advance({ phase: 'checking', doneBytes, totalBytes: entry.size })
          },
        )
        return { ...scanned, stampMs: mtimeMs }
      }).catch((error: unknown) => {
        if (!['ENOENT', 'EIO', 'EACCES'].includes(systemCode(error) ?? '')) throw error
        return undefined
      })
      if (found?.digest === entry.digest && found.list.size === entry.size) this.cache.markVerified(entry, found)
      else await this.cache.markCorrupt(entry, found ? 'damaged' : 'missing')
      return found
    } finally {
      unpin()
    }
  }

  async #scrub(everyMs: number): Promise<never> {
    const { signal } = this.#abortController
    for (;;) {
      const due = this.cache.entries().filter((entry) => !isVerified(entry) || Date.now() - entry.checkedMs >= everyMs)
      for (const entry of due.sort((one, other) => one.checkedMs - other.checkedMs)) {
        signal.throwIfAborted()
        if (this.cache.entry(entry.digest) !== entry) continue
        // One that was never vouched for cannot be served until it is, so that one is not paced.
        await (isVerified(entry) ? this.#scrubOne(entry) : this.rehash(entry)).catch((error: unknown) => {
          signal.throwIfAborted()
          this.log.warn({ digest: entry.digest, cause: causeOf(error) }, 'cannot scrub a cached file')
        })
      }
      await sleep(Math.min(everyMs, scrubRoundMs), signal)
    }
  }

  /** Opens the file for each block, since hours may pass, and it must not be pinned for those. */
  async #scrubOne(entry: CachedBlob): Promise<void> {
    await this.ensureIntact(entry)
    for (let [index, offset] = [0, 0]; offset < entry.size; index++) {
      const file = this.cache.entry(entry.digest) === entry ? await this.cache.open(entry) : undefined
      if (!file) return
      const block = await file.read(index, { fromDisk: true }).finally(file.close)
      if (!block) return
      offset += block.bytes.length
      await sleep(
        Math.max(block.bytes.length, limits.minBlockBytes) / limits.scrubBytesPerMs,
        this.#abortController.signal,
      )
    }
    this.cache.markVerified(entry)
  }
}
