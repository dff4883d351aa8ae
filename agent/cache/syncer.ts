import type { KeyedMutex } from '../../shared/async/mutex.ts'
import { sleep } from '../../shared/async/waiting.ts'
import { causeOf, isLocalShortage } from '../../shared/base/errors.ts'
import { limits } from '../../shared/base/limits.ts'
import type { Disk } from '../../shared/io/disk.ts'
import { withFile } from '../../shared/io/files.ts'
import type { BulkMode } from './bulk-mode.ts'
import type { CacheIndex } from './cache-index.ts'
import type { CachedBlob, CacheEntries } from './entries.ts'
import type { Evictor } from './evictor.ts'
import type { Layout } from './layout.ts'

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
  entries: Pick<CacheEntries, 'isCurrent'>
  evictor: Pick<Evictor, 'dropUnwritten'>
  index: Pick<CacheIndex, 'save'>
  layout: Pick<Layout, 'blob'>
  lock: KeyedMutex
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

  /** Syncs the file immediately. If the sync fails, the blob leaves the cache. It never rejects. */
  async syncNow(entry: CachedBlob): Promise<void> {
    const { disk, entries, evictor, index, layout, lock } = this.deps
    this.#queueOf(entry).dueMs.delete(entry)
    // Hold the lock, because a file that was evicted meanwhile would keep its disk space while it is open here.
    const failure = await lock.run(entry.digest, async () => {
      if (!entries.isCurrent(entry) || this.#failed.has(entry)) return undefined
      try {
        await withFile(disk, layout.blob(entry.digest), 'r', (file) => file.sync())
      } catch (error) {
        if (!isLocalShortage(error)) {
          this.#failed.add(entry)
          return causeOf(error)
        }
        // The file could not be opened, which says nothing about its contents.
        this.add(entry)
        return undefined
      }
      if (entries.isCurrent(entry)) index.save(Object.assign(entry, { synced: true }))
      return undefined
    })
    if (failure !== undefined) await evictor.dropUnwritten(entry, failure)
  }

  async close(): Promise<void> {
    this.#abortController.abort()
    await Promise.all([this.#small.running, this.#large.running])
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
