import { Mutex } from '../../shared/async/mutex.ts'
import { causeOf, PeercacheError } from '../../shared/base/errors.ts'
import { GiB, limits } from '../../shared/base/limits.ts'
import { formatSize } from '../../shared/config/quantities.ts'
import type { Disk } from '../../shared/io/disk.ts'
import { diskSpace } from '../../shared/io/files.ts'
import type { Allocation, Space } from './space.ts'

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
   * Evicts enough for the file to grow to `size`. If that is impossible, throws a `CacheRefusal` and evicts nothing.
   */
  extendTo: (size: number) => Promise<void>
  /** Reports that reserved bytes have been written, and so now show in the disk's own count of free space. */
  wrote: (bytes: number) => void
  release: () => void
}

/**
 * A measurement of free space is reused for `forMs` while at least `bytes` remain spare. No other program can fill that
 * much of a disk in that time.
 */
const measurementReuse = { bytes: 2 * GiB, forMs: 250 }

interface ResolvedBounds {
  directory: string
  maxBytes: number
  minFreeBytes: number
  /** The file system's unit of allocation. */
  unitBytes: number
}

/** Fills in the defaults, which depend on the size of the disk. */
export async function resolveBounds(
  disk: Disk,
  directory: string,
  { maxSize, minFree }: CacheBounds,
): Promise<ResolvedBounds> {
  const { totalBytes, unitBytes } = await diskSpace(disk, directory)
  return {
    directory,
    maxBytes: maxSize ?? Math.floor(totalBytes * limits.cacheShare),
    minFreeBytes: minFree ?? Math.min(limits.freeBytes, totalBytes * limits.freeShare),
    // Some file systems report their preferred I/O size here, which is far more than a small file uses.
    unitBytes: Math.min(unitBytes, limits.minBlockBytes),
  }
}

/** Keeps the cache within `--max-size`, and the free space on its disk above `--min-free`. */
export class Quota {
  readonly #mutex = new Mutex()
  /** Bytes that are reserved but not written yet, which the disk therefore still reports as free. */
  #unwrittenBytes = 0
  #measured = { bytes: 0, atMs: 0 }

  /** `evict` resolves when the allocation's file is gone. */
  constructor(
    private readonly disk: Disk,
    private readonly bounds: ResolvedBounds,
    readonly space: Space,
    private readonly evict: (allocation: Allocation) => Promise<void>,
  ) {}

  get minFreeBytes(): number {
    return this.bounds.minFreeBytes
  }

  /** Returns the disk space that a file of `size` uses: a whole number of allocation units, and at least one. */
  costOf(size: number): number {
    return Math.max(1, Math.ceil(size / this.bounds.unitBytes)) * this.bounds.unitBytes
  }

  /** Returns the disk space that the blobs use if each has a file. */
  costOfAll(blobs: readonly { size: number }[]): number {
    return blobs.reduce((sum, { size }) => sum + this.costOf(size), 0)
  }

  reserve(allocation: Allocation): Reservation {
    const unpin = this.space.pin(allocation)
    let unwrittenBytes = 0
    let released = false
    const adjustUnwritten = (bytes: number): void => {
      if (released) return
      const change = Math.max(bytes, -unwrittenBytes)
      unwrittenBytes += change
      this.#unwrittenBytes += change
    }
    const extendTo = async (size: number): Promise<void> => {
      const bytes = this.costOf(size) - allocation.bytes
      if (bytes <= 0) return
      const spareBytes = this.#takeFromLastMeasurement(bytes) ?? (await this.#spareBytes())
      if (released) return
      if (!this.space.canFit(bytes, spareBytes)) throw this.#refusal(size, this.space.canFit(bytes, Infinity))
      await Promise.all(this.space.victims(bytes, spareBytes).map(this.evict))
      this.space.resize(allocation, allocation.bytes + bytes)
      adjustUnwritten(bytes)
    }
    return {
      allocation,
      extendTo: (size) => this.#mutex.run(() => extendTo(size)).catch(cacheFault),
      wrote: (bytes) => adjustUnwritten(-bytes),
      release: () => {
        adjustUnwritten(-Infinity)
        released = true
        unpin()
      },
    }
  }

  /** Evicts until the cache is within its bounds, in case `--max-size` was lowered or the disk has filled up. */
  trim(): Promise<void> {
    return this.#mutex.run(async () => {
      const spareBytes = await this.#spareBytes()
      await Promise.all(this.space.victims(0, spareBytes).map(this.evict))
    })
  }

  async #spareBytes(): Promise<number> {
    const bytes =
      (await diskSpace(this.disk, this.bounds.directory)).freeBytes - this.#unwrittenBytes - this.minFreeBytes
    this.#measured = { bytes, atMs: performance.now() }
    return bytes
  }

  /**
   * If the last measurement can be reused, deducts `bytes` from it and returns the spare space before the deduction.
   * This saves thousands of measurements when a tree is fetched.
   */
  #takeFromLastMeasurement(bytes: number): number | undefined {
    const measured = this.#measured
    if (measured.bytes - bytes < measurementReuse.bytes || performance.now() - measured.atMs > measurementReuse.forMs)
      return undefined
    return (measured.bytes -= bytes) + bytes
  }

  #refusal(size: number, isDiskFull: boolean): CacheRefusal {
    const cause = isDiskFull
      ? `its disk has no space left above the ${formatSize(this.minFreeBytes)} of --min-free`
      : `its --max-size is ${formatSize(this.space.maxBytes)}${this.costOf(size) <= this.space.maxBytes ? ', and too much of that is in use' : ''}`
    return new CacheRefusal(`the agent cannot cache a file of ${formatSize(size)}: ${cause}`)
  }
}
