import { Mutex } from '../../shared/async/mutex.ts'
import { Condition } from '../../shared/async/waiting.ts'
import { causeOf, PeercacheError } from '../../shared/base/errors.ts'
import { limits } from '../../shared/base/limits.ts'
import type { Log } from '../../shared/base/log.ts'
import { formatSize } from '../../shared/config/quantities.ts'
import type { Digest } from '../../shared/model/ids.ts'
import { trackerStopping } from '../base/stopping.ts'
import type { VolumeWaste } from './compactor.ts'
import { isKept, type PublishedRecord } from './records.ts'
import type { Store } from './store.ts'
import type { Volumes } from './volumes.ts'

/** Other programs may use the disk too, so a measurement of its free space is trusted only for this long. */
const ampleMs = 250

/**
 * A volume with this share of dead bytes is compacted even when there is room. When room is short, it is enough that
 * `limits.deadShare` of the whole store is dead.
 */
const idleDeadShare = 0.5
/** A smaller dead share is taken to be list notes, which compaction would only copy to another volume. */
const minDeadShare = 0.01
/** A blob that was used this recently is evicted only for a write that is waiting for room, never in advance. */
const recentMs = 60_000
/** How long eviction skips a range of records after finding that only other trackers hold their blobs. */
const searchAgainMs = 30_000

type CollectedStore = Pick<
  Store,
  'blocks' | 'compactor' | 'dropOrphans' | 'isReplicated' | 'keys' | 'records' | 'revise' | 'runDeferredDeletes'
>

/** Keeps the store within its bounds in the background: it deletes expired blobs, evicts cached ones, and compacts. */
export class GarbageCollector {
  /** Counts of blobs since the tracker started. */
  readonly dropped = { expired: 0, evicted: 0 }
  /** How many writes were refused because the store was full. */
  refusals = 0
  readonly #collecting = new Mutex()
  readonly #abortController = new AbortController()
  /** While there is ample room, this much may be written without asking the file system again. */
  #ample = { bytes: 0, untilMs: 0 }
  readonly #wake = new Condition()
  #running: Promise<unknown> | undefined
  /** A search that began at `sinceMs` found that all blobs last used before `fromMs` are on other trackers. */
  #searched = { fromMs: 0, sinceMs: 0 }

  constructor(
    private readonly store: CollectedStore,
    private readonly volumes: Volumes,
    private readonly log: Log,
  ) {}

  start(): this {
    this.#running = this.#run().catch(() => undefined)
    return this
  }

  /**
   * Resolves when the store has room for `bytes` more. Throws `full` if only blobs that must be kept are left to evict.
   */
  async makeRoom(bytes: number): Promise<void> {
    if ((this.#ample.bytes -= bytes) > 0 && performance.now() < this.#ample.untilMs) return
    const { spareBytes } = await this.volumes.room()
    this.#ample = {
      bytes: (spareBytes - bytes - this.volumes.volumeBytes) / 2 - limits.volumeBytes,
      untilMs: performance.now() + ampleMs,
    }
    if (spareBytes - bytes < this.volumes.volumeBytes) this.#wake.notifyAll()
    while (spareBytes < bytes) {
      const done = await this.#collecting.run(async () => {
        const { spareBytes, bound } = await this.volumes.room()
        if (spareBytes >= bytes) return true
        if (await this.#free(bytes - spareBytes, Infinity)) return false
        if (await this.store.runDeferredDeletes({ force: true })) return false
        this.refusals++
        const cause =
          bound === 'disk' ? 'no space left on the device' : `its --max-size is ${formatSize(this.volumes.maxBytes)}`
        throw new PeercacheError(
          'full',
          `the tracker's store is full of what it must keep: ${cause}; weed it, or give it more room`,
        )
      })
      if (done) return
    }
  }

  async close(): Promise<void> {
    this.#abortController.abort(trackerStopping())
    await this.#running
    await this.#collecting.run(() => Promise.resolve())
  }

  readonly #step = (): void => this.#abortController.signal.throwIfAborted()

  async #run(): Promise<never> {
    const { signal } = this.#abortController
    let lastFailure = ''
    for (let sweptMs = performance.now(); ;) {
      await this.#wake.wait(signal, limits.storeUpkeepMs)
      try {
        while (await this.#collecting.run(() => this.#collect())) this.#step()
        if (performance.now() - sweptMs > limits.orphanSweepMs) {
          sweptMs = performance.now()
          await this.store.dropOrphans(this.#step)
        }
        lastFailure = ''
      } catch (error) {
        this.#step()
        if (lastFailure !== causeOf(error))
          this.log.warn({ cause: (lastFailure = causeOf(error)) }, 'garbage collection of the store failed')
      }
    }
  }

  /** Does one step of background collection. Returns whether there was anything to do. */
  async #collect(): Promise<boolean> {
    const { compactor, keys, records } = this.store
    await this.store.runDeferredDeletes()
    const expired = await records.expired(limits.maxBatchIds)
    this.dropped.expired += (await this.store.revise(expired, (_, blob) => blob)).length
    if (expired.length + (await keys.dropUnusedSince(Date.now() - records.expireMs, limits.maxBatchIds)) > 0)
      return true
    const shortBytes = this.volumes.volumeBytes - (await this.volumes.room()).spareBytes
    if (shortBytes > 0 && (await this.#free(shortBytes, Date.now() - recentMs))) return true
    // The volume that is being filled is not compacted while it has few dead bytes. Otherwise each overwritten value
    // would start a new volume.
    const isWorthIt = ({ volume, deadBytes, deadShare }: VolumeWaste): boolean =>
      deadShare >= idleDeadShare &&
      (!this.volumes.isLatest(volume) || deadBytes >= Math.min(this.volumes.volumeBytes / 2, limits.maxBlockBytes))
    const waste = compactor.findWaste().find(isWorthIt)
    if (waste) await compactor.compact(waste, this.#step)
    return waste !== undefined
  }

  /**
   * Compacts or evicts once, to help free `shortBytes`. Only blobs last used before `usedBeforeMs` are evicted; it is
   * `Infinity` when a write is waiting. Returns false if nothing can be freed.
   */
  async #free(shortBytes: number, usedBeforeMs: number): Promise<boolean> {
    const { compactor } = this.store
    this.#step()
    const wastes = compactor
      .findWaste()
      .filter(({ deadShare, deadBytes }) => deadShare >= minDeadShare && deadBytes > 0)
    const [mostWasteful] = wastes
    const deadBytes = wastes.reduce((sum, waste) => sum + waste.deadBytes, 0)
    const isCheap =
      mostWasteful &&
      (mostWasteful.deadShare >= idleDeadShare ||
        deadBytes >= Math.max(shortBytes, this.volumes.totalBytes * limits.deadShare))
    if (!isCheap && (await this.#evict(usedBeforeMs))) return true
    // An expensive compaction is worthwhile only when a write is waiting.
    if (!mostWasteful || (!isCheap && usedBeforeMs !== Infinity)) return false
    await compactor.compact(mostWasteful, this.#step)
    return true
  }

  /**
   * Returns the least recently used cached blobs that this tracker stores. Evicting a blob that only other trackers
   * hold would free nothing here.
   */
  async #leastUsedHere(usedBeforeMs: number): Promise<[Digest, PublishedRecord][]> {
    const { blocks, isReplicated, records } = this.store
    if (!isReplicated) return records.leastUsed(usedBeforeMs, limits.maxBatchIds)
    if (performance.now() - this.#searched.sinceMs > searchAgainMs)
      this.#searched = { fromMs: 0, sinceMs: performance.now() }
    for (;;) {
      this.#step()
      const page = await records.leastUsed(usedBeforeMs, limits.maxBatchIds, this.#searched.fromMs)
      const lists = await blocks.index.lists(page.map(([digest]) => digest))
      const here = page.filter((_, position) => lists[position])
      if (here.length > 0 || page.length < limits.maxBatchIds) return here
      this.#searched.fromMs = (page.at(-1)?.[1].usedMs ?? 0) + 1
    }
  }

  /** Evicts about half a volume of the build tools' least recently used blobs. Returns whether it found any. */
  async #evict(usedBeforeMs: number): Promise<boolean> {
    const victims = new Map<Digest, number | undefined>()
    let [bytes, latestMs] = [0, 0]
    for (const [digest, { size, usedMs = 0 }] of await this.#leastUsedHere(usedBeforeMs)) {
      victims.set(digest, (latestMs = usedMs))
      if ((bytes += size) >= this.volumes.volumeBytes / 2) break
    }
    // A blob that has been used or published since it was chosen is not evicted.
    const gone = await this.store.revise(
      [...victims.keys()],
      (digest, blob) => (!isKept(blob) && blob.usedMs === victims.get(digest) ? undefined : blob),
      { force: true },
    )
    this.dropped.evicted += gone.length
    // Keys older than the evicted blobs are deleted too. Otherwise they would keep piling up in a full store.
    if (victims.size > 0 && !this.store.isReplicated)
      await this.store.keys.dropUnusedSince(latestMs, limits.maxBatchIds)
    return victims.size > 0
  }
}
