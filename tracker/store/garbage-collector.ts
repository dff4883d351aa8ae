import { Mutex } from '../../shared/async/mutex.ts'
import { Condition } from '../../shared/async/waiting.ts'
import { causeOf, PeercacheError } from '../../shared/base/errors.ts'
import { limits } from '../../shared/base/limits.ts'
import type { Log } from '../../shared/base/log.ts'
import { formatSize } from '../../shared/config/quantities.ts'
import type { Digest } from '../../shared/model/ids.ts'
import type { VolumeWaste } from './compactor.ts'
import type { Published } from './records.ts'
import type { Store } from './store.ts'
import type { Volumes } from './volumes.ts'

/** A volume this dead is compacted with no pressure. Under pressure, as little as `limits.deadShare` of the store will do. */
const idleDeadShare = 0.5
/** Less than this is the notes of block lists, which compaction would only carry forward. */
const minDeadShare = 0.01
/** What was used this lately is evicted only for a write that waits, and never ahead of need. */
const recentMs = 60_000
/** Records that were found to be all of other trackers are skipped for this long. */
const searchAgainMs = 30_000

type CollectedStore = Pick<
  Store,
  'blocks' | 'compactor' | 'dropOrphans' | 'isReplicated' | 'keys' | 'records' | 'revise' | 'runDeferredDeletes'
>

/** Keeps the store within its bounds, in the background: it lets go of what has expired, evicts, and compacts. */
export class GarbageCollector {
  /** Since the tracker started. */
  readonly dropped = { expired: 0, evicted: 0 }
  refusals = 0
  readonly #collecting = new Mutex()
  readonly #abortController = new AbortController()
  readonly #wake = new Condition()
  #running: Promise<unknown> | undefined
  /** What was last used before `fromMs` was all on other trackers, as of `sinceMs`. */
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

  /** Resolves when the store can take that many more bytes. It throws if that would take evicting what is kept. */
  async makeRoom(bytes: number): Promise<void> {
    const { spareBytes } = await this.volumes.room()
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
    this.#abortController.abort(new PeercacheError('unreachable', 'the tracker is stopping'))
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
          this.log.warn({ cause: (lastFailure = causeOf(error)) }, 'cannot tend the store')
      }
    }
  }

  /** One step. Returns whether there was anything to do. */
  async #collect(): Promise<boolean> {
    const { compactor, keys, records } = this.store
    await this.store.runDeferredDeletes()
    const expired = await records.expired(limits.maxBatchIds)
    this.dropped.expired += (await this.store.revise(expired, (_, blob) => blob)).length
    if (expired.length + (await keys.dropUnusedSince(Date.now() - records.expireMs, limits.maxBatchIds)) > 0)
      return true
    const shortBytes = this.volumes.volumeBytes - (await this.volumes.room()).spareBytes
    if (shortBytes > 0 && (await this.#free(shortBytes, Date.now() - recentMs))) return true
    // The volume that is being filled is left alone while little of it is dead, or each overwritten value would start a new one.
    const isWorthIt = ({ volume, deadBytes, deadShare }: VolumeWaste): boolean =>
      deadShare >= idleDeadShare &&
      (!this.volumes.isLatest(volume) || deadBytes >= Math.min(this.volumes.volumeBytes / 2, limits.maxBlockBytes))
    const waste = compactor.findWaste().find(isWorthIt)
    if (waste) await compactor.compact(waste, this.#step)
    return waste !== undefined
  }

  /** One step towards that much more room. Returns false if there is none to take. */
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
    // Only a write that waits is worth a dear compaction.
    if (!mostWasteful || (!isCheap && usedBeforeMs !== Infinity)) return false
    await compactor.compact(mostWasteful, this.#step)
    return true
  }

  /** Evicting what only other trackers hold would free nothing here. */
  async #leastUsedHere(usedBeforeMs: number): Promise<[Digest, Published][]> {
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

  /** Lets go of about half a volume of what build tools have used least lately. */
  async #evict(usedBeforeMs: number): Promise<boolean> {
    const victims = new Map<Digest, number | undefined>()
    let [bytes, latestMs] = [0, 0]
    for (const [digest, { size, usedMs = 0 }] of await this.#leastUsedHere(usedBeforeMs)) {
      victims.set(digest, (latestMs = usedMs))
      if ((bytes += size) >= this.volumes.volumeBytes / 2) break
    }
    // One that has been used or published meanwhile stays.
    const gone = await this.store.revise(
      [...victims.keys()],
      (digest, blob) => (blob.expiresMs === 0 && blob.usedMs === victims.get(digest) ? undefined : blob),
      { force: true },
    )
    this.dropped.evicted += gone.length
    // Keys that have not been used since then go too, or a full store would still gather them.
    if (victims.size > 0 && !this.store.isReplicated)
      await this.store.keys.dropUnusedSince(latestMs, limits.maxBatchIds)
    return victims.size > 0
  }
}
