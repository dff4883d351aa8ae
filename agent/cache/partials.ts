import { rename, rm, stat } from 'node:fs/promises'
import type { Digest } from '../../shared/model/ids.ts'
import type { FileRecord } from '../../shared/model/record.ts'
import type { DigestLock } from './digest-lock.ts'
import type { HotBlocks } from './hot-blocks.ts'
import { diskBytesOf } from './inventory.ts'
import type { Layout } from './layout.ts'
import { PartialFile } from './partial-file.ts'
import { cacheFault, type Quota } from './quota.ts'
import type { Allocation } from './space.ts'

/** The files of downloads, under way or left unfinished. */
export class Partials {
  readonly #allocations = new Map<Digest, Allocation>()

  constructor(
    private readonly layout: Layout,
    private readonly quota: Quota,
    private readonly lock: DigestLock,
    private readonly hot: HotBlocks,
  ) {}

  has(digest: Digest): boolean {
    return this.#allocations.has(digest)
  }

  /** One that was there at the start. */
  found(digest: Digest, diskBytes: number): void {
    this.#allocations.set(digest, this.quota.space.add(digest, this.quota.costOf(diskBytes)))
  }

  /** Takes over a damaged blob's file, to resume from. */
  adopt(digest: Digest, allocation: Allocation): Promise<void> {
    this.#allocations.set(digest, allocation)
    return this.lock.runBestEffort(digest, () => rename(this.layout.blob(digest), this.layout.partial(digest)))
  }

  /** Its file has become a blob. */
  forget(digest: Digest, allocation: Allocation): void {
    if (this.#allocations.get(digest) === allocation) this.#allocations.delete(digest)
  }

  /** Takes room for all of the blob, or throws a `CacheRefusal`. It resumes from what is there of it. */
  async open({ digest, size }: FileRecord): Promise<PartialFile> {
    const allocation = this.#allocations.get(digest) ?? this.quota.space.add(digest, 0)
    const reservation = this.quota.reserve(allocation)
    this.#allocations.set(digest, allocation)
    this.quota.space.use(allocation)
    try {
      await reservation.extendTo(size)
      return await this.lock.run(digest, () =>
        PartialFile.open(this.layout.partial(digest), size, reservation, this.hot),
      )
    } catch (error) {
      await this.evict(allocation).finally(reservation.release)
      return cacheFault(error)
    }
  }

  /** Like `open`, for a file that is the caller's alone, and that goes when it is closed unless it has been committed. */
  async openScratch(size: number): Promise<PartialFile> {
    const reservation = this.quota.reserve(this.quota.space.add(undefined, 0))
    try {
      await reservation.extendTo(size)
      return await PartialFile.create(this.layout.newStagingFile(), reservation, this.hot)
    } catch (error) {
      this.quota.space.remove(reservation.allocation)
      reservation.release()
      return cacheFault(error)
    }
  }

  /** What is left unfinished then counts only for what it has written, and must find room again to resume. */
  async close(partial: PartialFile): Promise<void> {
    const { allocation, release } = partial.reservation
    const isLeftover = (): boolean =>
      allocation.digest !== undefined &&
      this.#allocations.get(allocation.digest) === allocation &&
      allocation.pins === 1
    await partial.close()
    if (allocation.digest === undefined) {
      await rm(partial.path, { force: true }).catch(() => undefined)
      this.quota.space.remove(allocation)
    }
    const stats = isLeftover() ? await stat(partial.path).catch(() => undefined) : undefined
    if (stats && isLeftover())
      this.quota.space.resize(allocation, Math.min(allocation.bytes, this.quota.costOf(diskBytesOf(stats))))
    release()
  }

  /** Removes what unfinished downloads have left. */
  async dropLeftovers(): Promise<void> {
    await Promise.all(
      [...this.#allocations.values()].filter(({ pins }) => pins === 0).map((allocation) => this.evict(allocation)),
    )
  }

  /** Does nothing for a claim that is no longer a partial file's. */
  async evict(allocation: Allocation): Promise<void> {
    const { digest } = allocation
    if (!digest || this.#allocations.get(digest) !== allocation) return
    this.#allocations.delete(digest)
    await this.quota.vacate(allocation, () =>
      this.lock.runBestEffort(digest, () => rm(this.layout.partial(digest), { force: true })),
    )
  }
}
