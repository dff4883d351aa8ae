import type { Disk } from '../../shared/io/disk.ts'
import type { FileRecord } from '../../shared/model/record.ts'
import type { DigestLock } from './digest-lock.ts'
import type { Evictor } from './evictor.ts'
import type { HotBlocks } from './hot-blocks.ts'
import type { Layout } from './layout.ts'
import { PartialFile } from './partial-file.ts'
import { cacheFault, type Quota } from './quota.ts'
import { diskBytesOf, type PartialAllocations } from './space.ts'

interface PartialsDeps {
  disk: Disk
  evictor: Pick<Evictor, 'removePartial'>
  hotBlocks: HotBlocks
  layout: Layout
  lock: DigestLock
  partialAllocations: PartialAllocations
  quota: Quota
}

/** Manages the partial files of downloads, both those in progress and those that were left unfinished. */
export class Partials {
  constructor(private readonly deps: PartialsDeps) {}

  /**
   * Reserves space for the whole blob and opens its partial file, or throws a `CacheRefusal`. An existing partial file
   * is reused, so that the download can resume.
   */
  async open({ digest, size }: FileRecord): Promise<PartialFile> {
    const allocation = this.deps.partialAllocations.get(digest) ?? this.deps.quota.space.add(digest, 0)
    const reservation = this.deps.quota.reserve(allocation)
    this.deps.partialAllocations.set(digest, allocation)
    this.deps.quota.space.use(allocation)
    try {
      await reservation.extendTo(size)
      const { disk, hotBlocks, layout, lock } = this.deps
      const open = (): Promise<PartialFile> =>
        PartialFile.open(disk, layout.partial(digest), size, reservation, hotBlocks)
      return await lock.run(digest, () => layout.withDirectories(open))
    } catch (error) {
      await this.deps.evictor.removePartial(allocation).finally(reservation.release)
      return cacheFault(error)
    }
  }

  /** Like `open`, but creates a private temporary file, which is deleted on `close` unless it has been committed. */
  async openScratch(size: number): Promise<PartialFile> {
    const reservation = this.deps.quota.reserve()
    try {
      await reservation.extendTo(size)
      const { disk, hotBlocks, layout } = this.deps
      return await layout.withDirectories(() =>
        PartialFile.create(disk, layout.newStagingFile(), reservation, hotBlocks),
      )
    } catch (error) {
      this.deps.quota.space.remove(reservation.allocation)
      reservation.release()
      return cacheFault(error)
    }
  }

  /** Makes a scratch file the blob's partial file, as if `open` had returned it. Returns false if that cannot be done. */
  async adopt(scratch: PartialFile, { digest, size }: FileRecord): Promise<boolean> {
    const [{ evictor, layout, lock, partialAllocations }, { allocation, extendTo }] = [this.deps, scratch.reservation]
    const earlier = partialAllocations.get(digest)
    const move = async (): Promise<boolean> => {
      if (partialAllocations.has(digest)) return false
      await scratch.moveTo(layout.partial(digest))
      partialAllocations.set((allocation.digest = digest), allocation)
      return true
    }
    try {
      if (earlier) await evictor.removePartial(earlier)
      await extendTo(size)
      return await lock.run(digest, move)
    } catch {
      return false
    }
  }

  /**
   * Closes the file. The allocation of an unfinished download shrinks to the space that it really uses, so resuming the
   * download must reserve the rest again.
   */
  async close(partial: PartialFile): Promise<void> {
    const { allocation, release } = partial.reservation
    const isLeftover = (): boolean =>
      allocation.digest !== undefined &&
      this.deps.partialAllocations.get(allocation.digest) === allocation &&
      allocation.pins === 1
    if (isLeftover()) await partial.trim()
    await partial.close()
    if (allocation.digest === undefined) {
      await this.deps.disk.rm(partial.path, { force: true }).catch(() => undefined)
      this.deps.quota.space.remove(allocation)
    }
    const stats = isLeftover() ? await this.deps.disk.stat(partial.path).catch(() => undefined) : undefined
    if (stats && isLeftover())
      this.deps.quota.space.resize(allocation, Math.min(allocation.bytes, this.deps.quota.costOf(diskBytesOf(stats))))
    release()
  }

  /** Removes the partial files that no download is using. */
  async dropLeftovers(): Promise<void> {
    await Promise.all(
      [...this.deps.partialAllocations.values()]
        .filter(({ pins }) => pins === 0)
        .map((allocation) => this.deps.evictor.removePartial(allocation)),
    )
  }

  /** Removes a file that is not worth resuming from. */
  discard({ reservation }: PartialFile): Promise<void> {
    return this.deps.evictor.removePartial(reservation.allocation)
  }
}
