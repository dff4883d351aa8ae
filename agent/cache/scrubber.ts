import { stat } from 'node:fs/promises'
import { scan, type Scanned } from '../../shared/io/scan.ts'
import { readChunks, withFile } from '../../shared/io/files.ts'
import { causeOf, ignoreAbsent, systemCode } from '../../shared/base/errors.ts'
import { formatDigest } from '../../shared/model/ids.ts'
import { limits } from '../../shared/base/limits.ts'
import type { Verified } from '../../shared/socket/local-api.ts'
import type { Log } from '../../shared/base/log.ts'
import { mapConcurrently, sleep, unlessAborted } from '../../shared/async/waiting.ts'
import type { Errand } from '../base/request-context.ts'
import { isVerified } from './cache-index.ts'
import type { Cache, Entry } from './cache.ts'

type Watcher = Pick<Errand, 'advance'>

/** The scrub looks for files that are due at least this often. */
const scrubRoundMs = 10 * 60_000

/** Hashes cached files again: when one has changed, when asked, and slowly in the background. */
export class Inspector {
  readonly #hashing = new Map<Entry, { result: Promise<Scanned | undefined>; watchers: Set<Watcher> }>()
  readonly #ending = new AbortController()
  readonly #scrubbing: Promise<void>

  constructor(
    private readonly cache: Cache,
    scrubEveryMs: number,
    private readonly log: Log,
  ) {
    this.#scrubbing = this.#scrub(scrubEveryMs).catch(() => undefined)
  }

  /** Hashes the copy again if its size or time has changed. */
  async ensureSound(entry: Entry, watcher?: Watcher): Promise<void> {
    const stats = await stat(this.cache.pathOf(entry.digest)).catch(ignoreAbsent)
    if (stats?.size !== entry.size || stats.mtimeMs !== entry.stampMs) await this.rehash(entry, watcher)
  }

  /** Hashes those that have never been verified. After that, each has the right size, or has left the cache. */
  async verifyUnknown(entries: readonly Entry[], errand: Errand): Promise<void> {
    const unknown = entries.filter((entry) => !isVerified(entry))
    await mapConcurrently(unknown, limits.hashesAtOnce, async (entry) => {
      if (!isVerified(entry) && this.cache.entry(entry.digest) === entry)
        await unlessAborted(this.rehash(entry, errand), errand.signal)
    })
  }

  /** Says what the file on disk really is. If that is not the entry's blob, the entry goes. With `afresh`, it shares no hashing that has begun. */
  async rehash(entry: Entry, watcher?: Watcher, { afresh } = { afresh: false }): Promise<Scanned | undefined> {
    if (afresh && this.#hashing.has(entry)) await this.rehash(entry, watcher)
    const watchers = this.#hashing.get(entry)?.watchers ?? new Set()
    if (watcher) watchers.add(watcher)
    const result =
      this.#hashing.get(entry)?.result ?? this.#hash(entry, watchers).finally(() => this.#hashing.delete(entry))
    this.#hashing.set(entry, { result, watchers })
    return result
  }

  async verifyAll({ signal, advance }: Errand): Promise<Verified> {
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
    this.#ending.abort()
    await this.#scrubbing
  }

  async #hash(entry: Entry, watchers: Set<Watcher>): Promise<Scanned | undefined> {
    const unpin = this.cache.pin(entry)
    let doneBytes = 0
    try {
      const found = await withFile(this.cache.pathOf(entry.digest), 'r', async (file) => {
        const { size, mtimeMs } = await file.stat()
        const scanned = await scan(
          readChunks(file, Math.min(size, entry.size + 1), this.#ending.signal),
          ({ bytes }) => {
            doneBytes += bytes.length
            for (const watcher of watchers) watcher.advance({ phase: 'checking', doneBytes, totalBytes: entry.size })
          },
        )
        return { ...scanned, stampMs: mtimeMs }
      }).catch((error: unknown) => {
        if (!['ENOENT', 'EIO', 'EACCES'].includes(systemCode(error) ?? '')) throw error
        return undefined
      })
      if (found?.digest === entry.digest && found.list.size === entry.size) this.cache.vouch(entry, found)
      else await this.cache.condemn(entry, found ? 'damaged' : 'missing')
      return found
    } finally {
      unpin()
    }
  }

  async #scrub(everyMs: number): Promise<never> {
    const { signal } = this.#ending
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
  async #scrubOne(entry: Entry): Promise<void> {
    await this.ensureSound(entry)
    for (let [index, offset] = [0, 0]; offset < entry.size; index++) {
      const file = this.cache.entry(entry.digest) === entry ? await this.cache.open(entry) : undefined
      if (!file) return
      const block = await file.read(index, { fromDisk: true }).finally(file.close)
      if (!block) return
      offset += block.bytes.length
      await sleep(Math.max(block.bytes.length, limits.minBlockBytes) / limits.scrubBytesPerMs, this.#ending.signal)
    }
    this.cache.vouch(entry)
  }
}
