import type { KeyedMutex } from '../../shared/async/mutex.ts'
import { sleep } from '../../shared/async/waiting.ts'
import { causeOf, isLocalShortage } from '../../shared/base/errors.ts'
import { limits } from '../../shared/base/limits.ts'
import type { Disk } from '../../shared/io/disk.ts'
import { withFile } from '../../shared/io/files.ts'
import { isVerified } from './blob-metadata.ts'
import type { BulkMode } from './bulk-mode.ts'
import type { CacheIndex } from './cache-index.ts'
import type { CachedBlob, CacheEntries } from './entries.ts'
import type { Evictor } from './evictor.ts'
import type { Layout } from './layout.ts'
import type { Packs } from './packs.ts'

/** A new file is synced after this delay, when its reader and its swarm no longer need the disk and the CPU. */
const delayMs = 5000
/**
 * A small file waits longer. Linux has by then written it out together with its neighbours, so that its own sync has
 * next to nothing to do.
 */
const smallDelayMs = 40_000
/** Bulk mode postpones a sync by at most this much more. */
const maxBulkDelayMs = 60_000

interface SyncerDeps {
  bulkMode: BulkMode
  disk: Disk
  entries: Pick<CacheEntries, 'isCurrent' | 'pin'>
  evictor: Pick<Evictor, 'dropUnwritten'>
  index: Pick<CacheIndex, 'save'>
  layout: Pick<Layout, 'fileOf'>
  lock: KeyedMutex
  packs: Packs
}

/** The files that wait for the same delay, in the order in which they are due. */
interface Queue {
  delayMs: number
  dueMs: Map<CachedBlob, number>
  running?: Promise<void>
}

/**
 * Syncs new files in the background. A file that is still unsynced at a crash is hashed after the next
 * start.
 */
export class Syncer {
  readonly #small: Queue = { delayMs: smallDelayMs, dueMs: new Map() }
  readonly #large: Queue = { delayMs, dueMs: new Map() }
  /** Blobs whose sync has failed. The kernel reports a failure only once, so a second sync would wrongly succeed. */
  readonly #failed = new WeakSet<CachedBlob>()
  readonly #abortController = new AbortController()

  constructor(private readonly deps: SyncerDeps) {}

  add(entry: CachedBlob): void {
    const queue = this.#queueOf(entry)
    queue.dueMs.set(entry, Math.ceil(performance.now()) + queue.delayMs)
    queue.running ??= this.#run(queue)
  }

  /** Syncs the blob's file immediately. If the sync fails, the blobs in that file leave the cache. It never rejects. */
  async syncNow(entry: CachedBlob): Promise<void> {
    const { entries, evictor, index, lock, packs } = this.deps
    this.#queueOf(entry).dueMs.delete(entry)
    // Hold the lock, because a file that was evicted meanwhile would keep its disk space while it is open here.
    const failure = await lock.run(entry.digest, async () => {
      if (!entries.isCurrent(entry) || this.#failed.has(entry)) return undefined
      const pack = packs.of(entry)
      const unpin = pack && entries.pin(entry)
      const outcome = await this.#sync(entry).finally(unpin)
      if (outcome === 'not opened') {
        this.add(entry)
        return undefined
      }
      const inFile = pack ? packs.membersOf(pack) : [entry]
      for (const one of inFile) {
        if (one !== entry) this.#queueOf(one).dueMs.delete(one)
        if (outcome !== 'synced') this.#failed.add(one)
        else if (entries.isCurrent(one) && isVerified(one)) index.save(Object.assign(one, { synced: true }))
      }
      return outcome === 'synced' ? undefined : { inFile, cause: outcome.cause }
    })
    if (failure) await Promise.all(failure.inFile.map((one) => evictor.dropUnwritten(one, failure.cause)))
  }

  async close(): Promise<void> {
    this.#abortController.abort()
    await Promise.all([this.#small.running, this.#large.running])
  }

  /** A file that could not be opened, for lack of descriptors or memory, may still be intact. */
  async #sync(entry: CachedBlob): Promise<'synced' | 'not opened' | { cause: string }> {
    try {
      await withFile(this.deps.disk, this.deps.layout.fileOf(entry), 'r', (file) => file.sync())
      return 'synced'
    } catch (error) {
      return isLocalShortage(error) ? 'not opened' : { cause: causeOf(error) }
    }
  }

  #queueOf({ size }: CachedBlob): Queue {
    return size <= limits.maxBlockBytes ? this.#small : this.#large
  }

  async #run(queue: Queue): Promise<void> {
    const { signal } = this.#abortController
    for (const [entry, dueMs] of queue.dueMs) {
      if (performance.now() < dueMs) await sleep(dueMs - performance.now(), signal).catch(() => undefined)
      while (!signal.aborted && this.deps.bulkMode.isActive && performance.now() < dueMs + maxBulkDelayMs)
        await sleep(delayMs, signal).catch(() => undefined)
      if (signal.aborted) return
      if (queue.dueMs.has(entry)) await this.syncNow(entry)
    }
    queue.running = undefined
  }
}
