import { Mutex } from '../../shared/async/mutex.ts'
import { causeOf, PeercacheError } from '../../shared/base/errors.ts'
import { GiB, limits } from '../../shared/base/limits.ts'
import { formatSize } from '../../shared/config/quantities.ts'
import type { DiskSpace } from '../../shared/io/disk.ts'
import type { Allocation, Room, Space } from './space.ts'

/**
 * The cache cannot store a file. A plain read then falls back to read-through; only a request that needs the file to be
 * cached fails.
 */
export class CacheRefusal extends PeercacheError {
  constructor(message: string, options?: ErrorOptions) {
    super('failed', message, options)
  }
}

/** Rethrows any error as a `CacheRefusal`. */
export function cacheFault(error: unknown): never {
  if (error instanceof CacheRefusal) throw error
  throw new CacheRefusal(`the agent cannot write its cache: ${causeOf(error)}`, { cause: error })
}

export interface CacheBounds {
  maxSize?: number
  minFree?: number
}

/** Space that is reserved for a file being written. Its allocation is pinned until `release`. */
export interface Reservation {
  readonly allocation: Allocation
  /**
   * Evicts enough for the allocation to grow to `size`, and for the `files` that will be created for it. If that is
   * impossible, throws a `CacheRefusal` and evicts nothing.
   */
  extendTo: (size: number, files?: number) => Promise<void>
  /** Reports that reserved bytes have been written, and so now show in the disk's own count of free space. */
  wrote: (bytes: number) => void
  release: () => void
}

/**
 * A measurement of free space is reused for `forMs` while at least `bytes` and `inodes` remain spare. No other program can
 * fill that much of a disk in that time.
 */
const measurementReuse = { bytes: 2 * GiB, inodes: 100_000, forMs: 250 }

/** `trim` evicts for lack of inodes only once this share of `minFreeInodes` has been used up. */
const unreservedShare = 7 / 8

interface ResolvedBounds {
  maxBytes: number
  minFreeBytes: number
  minFreeInodes: number
  /** The file system's unit of allocation. */
  unitBytes: number
}

/** Fills in the defaults, which depend on the size of the disk. */
export function resolveBounds(
  { totalBytes, totalInodes, unitBytes }: DiskSpace,
  { maxSize, minFree }: CacheBounds,
): ResolvedBounds {
  return {
    maxBytes: maxSize ?? Math.floor(totalBytes * limits.cacheShare),
    minFreeBytes: minFree ?? Math.min(limits.freeBytes, totalBytes * limits.freeShare),
    minFreeInodes: Math.ceil(
      Math.min(
        limits.freeInodes.most,
        Math.max(limits.freeInodes.least, totalInodes * limits.freeShare),
        totalInodes / 2,
      ),
    ),
    // Some file systems report their preferred I/O size here, which is far more than a small file uses.
    unitBytes: Math.min(unitBytes, limits.minBlockBytes),
  }
}

/** Keeps the cache within `--max-size`, the free space on its disk above `--min-free`, and some of its inodes free. */
export class Quota {
  readonly #mutex = new Mutex()
  /** What is reserved but not written yet, which the disk therefore still reports as free. */
  readonly #unwritten: Room = { bytes: 0, inodes: 0 }
  #measured = { bytes: 0, inodes: 0, atMs: 0 }

  /** `evict` resolves when the allocation's file is gone. */
  constructor(
    readonly measure: () => Promise<DiskSpace>,
    private readonly bounds: ResolvedBounds,
    readonly space: Space,
    private readonly evict: (allocation: Allocation) => Promise<void>,
  ) {}

  get minFreeBytes(): number {
    return this.bounds.minFreeBytes
  }

  get minFreeInodes(): number {
    return this.bounds.minFreeInodes
  }

  /** Returns the disk space that a file of `size` uses: a whole number of allocation units, and at least one. */
  costOf(size: number): number {
    return Math.max(1, Math.ceil(size / this.bounds.unitBytes)) * this.bounds.unitBytes
  }

  /** Returns the disk space that the blobs use if each has a file. */
  costOfAll(blobs: readonly { size: number }[]): number {
    return blobs.reduce((sum, { size }) => sum + this.costOf(size), 0)
  }

  /** Without an allocation, it adds an empty one that belongs to no blob yet. */
  reserve(allocation = this.space.add(undefined, 0)): Reservation {
    const unpin = this.space.pin(allocation)
    let [unwrittenBytes, uncreatedFiles, released] = [0, 0, false]
    const adjustUnwritten = (bytes: number, files: number): void => {
      if (released) return
      const change = Math.max(bytes, -unwrittenBytes)
      unwrittenBytes += change
      this.#unwritten.bytes += change
      this.#unwritten.inodes += files - uncreatedFiles
      uncreatedFiles = files
    }
    const extendTo = async (size: number, files: number): Promise<void> => {
      const need = { bytes: this.costOf(size) - allocation.bytes, inodes: files }
      if (need.bytes <= 0) return
      const spare = this.#takeFromLastMeasurement(need) ?? (await this.#measureSpare())
      if (released) return
      const shortage = this.space.shortage(need, spare)
      if (shortage) throw this.#refusal(size, shortage)
      await Promise.all(this.space.victims(need, spare).map(this.evict))
      this.space.resize(allocation, allocation.bytes + need.bytes)
      adjustUnwritten(need.bytes, files)
    }
    return {
      allocation,
      extendTo: (size, files = allocation.bytes === 0 ? 1 : 0) =>
        this.#mutex.run(() => extendTo(size, files)).catch(cacheFault),
      wrote: (bytes) => adjustUnwritten(-bytes, 0),
      release: () => {
        adjustUnwritten(-Infinity, 0)
        released = true
        unpin()
      },
    }
  }

  /** Evicts until the cache is within its bounds, in case `--max-size` was lowered or the disk has filled up. */
  trim(): Promise<void> {
    return this.#mutex.run(async () => {
      const spare = await this.#measureSpare()
      // The cache's directories take inodes that nothing has reserved. Evicting for those would break links just handed out.
      spare.inodes += Math.floor(this.minFreeInodes * unreservedShare)
      await Promise.all(this.space.victims({ bytes: 0, inodes: 0 }, spare).map(this.evict))
    })
  }

  async #measureSpare(): Promise<Room> {
    const { freeBytes, freeInodes } = await this.measure()
    const bytes = freeBytes - this.#unwritten.bytes - this.minFreeBytes
    const inodes = freeInodes - this.#unwritten.inodes - this.minFreeInodes
    this.#measured = { bytes, inodes, atMs: performance.now() }
    return { bytes, inodes }
  }

  /**
   * If the last measurement can be reused, deducts `need` from it and returns what was spare before the deduction. This
   * saves thousands of measurements when a tree is fetched.
   */
  #takeFromLastMeasurement(need: Room): Room | undefined {
    const spare = this.#measured
    const left = { bytes: spare.bytes - need.bytes, inodes: spare.inodes - need.inodes, atMs: spare.atMs }
    if (left.bytes < measurementReuse.bytes || left.inodes < measurementReuse.inodes) return undefined
    if (performance.now() - spare.atMs > measurementReuse.forMs) return undefined
    this.#measured = left
    return spare
  }

  #refusal(size: number, shortage: 'max-size' | 'bytes' | 'inodes'): CacheRefusal {
    const causes = {
      'max-size': `its --max-size is ${formatSize(this.space.maxBytes)}${this.costOf(size) <= this.space.maxBytes ? ', and too much of that is in use' : ''}`,
      bytes: `its disk has no space left above the ${formatSize(this.minFreeBytes)} of --min-free`,
      inodes: `its disk has too few inodes left above the ${this.minFreeInodes} that it keeps free`,
    }
    return new CacheRefusal(`the agent cannot cache a file of ${formatSize(size)}: ${causes[shortage]}`)
  }
}
