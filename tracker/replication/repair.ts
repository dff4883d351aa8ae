import { LRUCache } from 'lru-cache'
import { firstBatch, inPagesOf } from '../../shared/async/batches.ts'
import { Condition, sleep } from '../../shared/async/waiting.ts'
import { causeOf } from '../../shared/base/errors.ts'
import { limits } from '../../shared/base/limits.ts'
import type { Log } from '../../shared/base/log.ts'
import type { Digest } from '../../shared/model/ids.ts'
import type { Store } from '../store/store.ts'
import type { Leases } from './leases.ts'
import type { Placement } from './placement.ts'

/** Removes the oldest digests from the set, as many as fit one call, and returns them. */
function takePage(digests: Set<Digest>): Digest[] {
  const page = firstBatch(digests)
  for (const digest of page) digests.delete(digest)
  return page
}

/**
 * Ensures, in the background, that each blob in this store is held by the first two trackers in its preference list and
 * by no others. This tracker drops its copy only when two trackers that come before it in the list have said that they
 * hold the blob. So the first two holders never drop it, even while trackers disagree about which are alive.
 */
export class Repair {
  /** How many full passes have run since the start, and how many blobs the latest one left with too few copies. */
  readonly counts = { passes: 0, short: 0 }
  readonly #queued = new Set<Digest>()
  /** Blobs that have just been copied to this tracker. */
  readonly #copied = new Set<Digest>()
  /** Queued blobs that their repair left misplaced. They are queued again after a pause that doubles each time. */
  readonly #retry = { digests: new Set<Digest>(), dueMs: Infinity, pauseMs: limits.replicaRetryMs as number }
  readonly #recentlyChecked = new LRUCache<Digest, true>({ max: limits.repairQueue, ttl: limits.repairRestMs })
  #dueMs = Infinity
  readonly #work = new Condition()
  readonly #abortController = new AbortController()
  readonly #running: Promise<unknown>

  constructor(
    private readonly store: Store,
    private readonly leases: Leases,
    private readonly placement: Placement,
    private readonly log: Log,
  ) {
    this.#running = this.#run().catch(() => undefined)
  }

  /** Schedules a pass over the whole store, to start within `delayMs`. */
  schedulePass(delayMs: number): void {
    this.#dueMs = Math.min(this.#dueMs, performance.now() + delayMs)
    this.#recentlyChecked.clear()
    this.#work.notifyAll()
  }

  /** Queues a blob for repair, unless it was checked recently. If the queue is full, it is left to the next pass. */
  enqueue(digest: Digest): void {
    if (this.#recentlyChecked.has(digest) || this.#queued.size >= limits.repairQueue) return
    this.#recentlyChecked.set(digest, true)
    if (this.#queued.add(digest).size === 1) this.#work.notifyAll()
  }

  /**
   * Queues a blob that had to be read from another tracker. If the store has damaged blocks, the blob is queued even if
   * it was checked recently, because the damage may have been found since.
   */
  noteReadElsewhere(digest: Digest): void {
    if (this.store.blocks.index.lost.size > 0) this.recheck(digest)
    else this.enqueue(digest)
  }

  /** Notes that a blob has just been placed. It needs repair only if this tracker's copy is surplus. */
  notePlaced(digest: Digest, isSurplus: boolean): void {
    if (isSurplus) this.recheck(digest)
    else this.#recentlyChecked.set(digest, true)
  }

  /** Queues a blob even if it was checked recently. */
  recheck(digest: Digest): void {
    this.#recentlyChecked.delete(digest)
    this.enqueue(digest)
  }

  /**
   * Notes that a copy has been stored here. No pass or sweep that has already begun will see it, so it is checked by
   * itself: the blob may have been weeded meanwhile, or this tracker may be only a fallback for it.
   */
  noteCopied(digest: Digest): void {
    if (this.#copied.size < limits.repairQueue && this.#copied.add(digest).size === 1) this.#work.notifyAll()
  }

  async close(): Promise<void> {
    this.#abortController.abort()
    await this.#running
  }

  async #run(): Promise<never> {
    const { signal } = this.#abortController
    for (;;) {
      const waitMs = Math.min(Math.min(this.#dueMs, this.#retry.dueMs) - performance.now(), limits.repairPassMs)
      if (this.#queued.size + this.#copied.size === 0 && waitMs > 0) await this.#work.wait(signal, waitMs)
      await sleep(limits.mirrorPauseMs, signal)
      try {
        await this.#repairQueued()
        if (performance.now() >= this.#dueMs) await this.#pass()
      } catch (error) {
        signal.throwIfAborted()
        this.log.warn({ cause: causeOf(error) }, 'cannot repair the mirrors now')
        this.schedulePass(limits.repairRestMs)
      }
    }
  }

  async #pass(): Promise<void> {
    this.#dueMs = performance.now() + limits.repairPassMs
    const found = { blobs: 0, short: 0, astray: 0 }
    for await (const page of inPagesOf(this.store.blocks.index.allLists(), limits.maxBatchIds)) {
      const { short, astray } = await this.#repair(page.map(([digest]) => digest))
      Object.assign(found, {
        blobs: found.blobs + page.length,
        short: found.short + short.length,
        astray: found.astray + astray.length,
      })
      await this.#repairQueued()
    }
    Object.assign(this.counts, { passes: this.counts.passes + 1, short: found.short })
    this.log[found.short > 0 ? 'warn' : 'info'](found, 'mirrors checked')
    if (found.short + found.astray > 0) this.schedulePass(limits.repairRestMs)
  }

  async #repairQueued(): Promise<void> {
    await this.#checkCopied()
    const retry = this.#retry
    if (performance.now() >= retry.dueMs) {
      for (const digest of retry.digests) this.recheck(digest)
      retry.digests.clear()
      retry.dueMs = Infinity
      retry.pauseMs = Math.min(2 * retry.pauseMs, limits.repairRestMs)
    }
    if (this.#queued.size === 0) return
    const { short, astray } = await this.#repair(takePage(this.#queued))
    const misplaced = [...short, ...astray]
    // Only a tracker that holds a blob tries again, so one that is lost everywhere is not retried for ever.
    const held = await this.store.holds(misplaced)
    for (const [position, digest] of misplaced.entries())
      if (held[position] && retry.digests.size < limits.repairQueue) retry.digests.add(digest)
    if (retry.digests.size > 0) retry.dueMs = Math.min(retry.dueMs, performance.now() + retry.pauseMs)
    else if (this.#queued.size === 0) retry.pauseMs = limits.replicaRetryMs
  }

  /** Drops the new copies that have no record, and queues those for which this tracker is a fallback. */
  async #checkCopied(): Promise<void> {
    const { store, leases } = this
    for (let pages = Math.ceil(this.#copied.size / limits.maxBatchIds); pages > 0; pages--) {
      for (const digest of await store.dropUnrecorded(takePage(this.#copied))) {
        const preferred = leases.ring.preferenceListFor(digest).slice(0, limits.copies)
        if (!preferred.some(({ run }) => run === leases.run)) this.recheck(digest)
      }
    }
  }

  /**
   * Places the blobs and drops surplus local copies. Returns the blobs that still have too few copies (`short`), and
   * those that have a copy on a fallback tracker (`astray`).
   */
  async #repair(digests: Digest[]): Promise<{ short: Digest[]; astray: Digest[] }> {
    const { store, leases, placement } = this
    const onProgress = (): void => this.#abortController.signal.throwIfAborted()
    onProgress()
    const holders = await placement.place(await store.dropUnrecorded(digests), { background: true, onProgress })
    const [found, surplus] = [{ short: [] as Digest[], astray: [] as Digest[] }, [] as Digest[]]
    for (const [digest, trackers] of holders) {
      const preferenceList = leases.ring.preferenceListFor(digest).map(({ run }) => run)
      const places = trackers.map(({ run }) => preferenceList.indexOf(run))
      if (places.filter((place) => place >= 0 && place < preferenceList.indexOf(leases.run)).length >= limits.copies)
        surplus.push(digest)
      if (trackers.length < placement.wantedCopies) found.short.push(digest)
      else if (places.some((place) => place >= limits.copies)) found.astray.push(digest)
    }
    await store.dropLocalCopies(surplus)
    return found
  }
}
