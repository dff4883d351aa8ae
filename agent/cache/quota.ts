import { Mutex } from '../../shared/async/waiting.ts'
import { causeOf, PeercacheError } from '../../shared/base/errors.ts'
import { GiB, limits } from '../../shared/base/limits.ts'
import { formatSize } from '../../shared/config/quantities.ts'
import { diskSpace } from '../../shared/io/files.ts'
import { type Allocation, Space } from './space.ts'

/** The cache cannot take a file. A reader reads through instead; only an errand that needs the cache fails. */
export class CacheRefusal extends PeercacheError {
  constructor(message: string, options?: ErrorOptions) {
    super('failed', message, options)
  }
}

export function cacheFault(error: unknown): never {
  if (error instanceof CacheRefusal) throw error
  throw new CacheRefusal(`the agent cannot write its cache: ${causeOf(error)}`, { cause: error })
}

export interface CacheBounds {
  maxSize?: number
  minFree?: number
}

/** Room for a file that is being written. Its claim is pinned until `release`. */
export interface Reservation {
  readonly allocation: Allocation
  /** Evicts what it must for the file to reach that size, or throws a `CacheRefusal` and evicts nothing. */
  extendTo: (size: number) => Promise<void>
  wrote: (bytes: number) => void
  release: () => void
}

/** Nothing else takes this much of a disk in that time. */
const plenty = { bytes: 2 * GiB, forMs: 250 }

/** Holds the cache to its size, and its disk to a floor of free space. */
export class Quota {
  /** Resolves when the claim's file is gone. */
  evict: (allocation: Allocation) => Promise<void> = () => Promise.resolve()
  readonly #deciding = new Mutex()
  /** Promised to files that have yet to take it from the disk. */
  #unwrittenBytes = 0
  #measured = { bytes: 0, atMs: 0 }

  private constructor(
    readonly space: Space,
    private readonly directory: string,
    readonly minFreeBytes: number,
    private readonly unitBytes: number,
  ) {}

  static async open(directory: string, { maxSize, minFree }: CacheBounds): Promise<Quota> {
    const { totalBytes, unitBytes } = await diskSpace(directory)
    const space = new Space(maxSize ?? Math.floor(totalBytes * limits.cacheShare))
    const minFreeBytes = minFree ?? Math.min(limits.freeBytes, totalBytes * limits.freeShare)
    // Some file systems state their best size for I/O here, which is far more than a small file takes.
    return new Quota(space, directory, minFreeBytes, Math.min(unitBytes, limits.minBlockBytes))
  }

  /** What a file takes on disk: whole units of the file system, and one at least. */
  costOf(size: number): number {
    return Math.max(1, Math.ceil(size / this.unitBytes)) * this.unitBytes
  }

  reserve(allocation: Allocation): Reservation {
    const unpin = this.space.pin(allocation)
    let unwrittenBytes = 0
    let released = false
    const owe = (bytes: number): void => {
      if (released) return
      const change = Math.max(bytes, -unwrittenBytes)
      unwrittenBytes += change
      this.#unwrittenBytes += change
    }
    const extendTo = async (size: number): Promise<void> => {
      const bytes = this.costOf(size) - allocation.bytes
      if (bytes <= 0) return
      const spareBytes = this.#takeFromPlenty(bytes) ?? (await this.#spareBytes())
      if (released) return
      if (!this.space.canFit(bytes, spareBytes)) throw this.#refusal(size, this.space.canFit(bytes, Infinity))
      await Promise.all(this.space.victims(bytes, spareBytes).map(this.evict))
      this.space.resize(allocation, allocation.bytes + bytes)
      owe(bytes)
    }
    return {
      allocation,
      extendTo: (size) => this.#deciding.run(() => extendTo(size)).catch(cacheFault),
      wrote: (bytes) => owe(-bytes),
      release: () => {
        owe(-Infinity)
        released = true
        unpin()
      },
    }
  }

  /** Gives a claim up. Its room is free only once `remove` has taken its file away. */
  vacate(allocation: Allocation, remove: () => Promise<void>): Promise<void> {
    const unpin = this.space.pin(allocation)
    this.space.remove(allocation)
    return remove().finally(unpin)
  }

  /** Evicts until the bounds hold again, for when the size was lowered or something else has filled the disk. */
  trim(): Promise<void> {
    return this.#deciding.run(async () => {
      const spareBytes = await this.#spareBytes()
      await Promise.all(this.space.victims(0, spareBytes).map(this.evict))
    })
  }

  async #spareBytes(): Promise<number> {
    const bytes = (await diskSpace(this.directory)).freeBytes - this.#unwrittenBytes - this.minFreeBytes
    this.#measured = { bytes, atMs: performance.now() }
    return bytes
  }

  /** What is spare before that many bytes are taken, if the disk has just been seen to have plenty. A tree asks thousands of times. */
  #takeFromPlenty(bytes: number): number | undefined {
    const measured = this.#measured
    if (measured.bytes - bytes < plenty.bytes || performance.now() - measured.atMs > plenty.forMs) return undefined
    return (measured.bytes -= bytes) + bytes
  }

  #refusal(size: number, forWantOfDisk: boolean): CacheRefusal {
    const cause = forWantOfDisk
      ? `its disk has no space left above the ${formatSize(this.minFreeBytes)} of --min-free`
      : `its --max-size is ${formatSize(this.space.maxBytes)}${this.costOf(size) <= this.space.maxBytes ? ', and too much of that is in use' : ''}`
    return new CacheRefusal(`the agent cannot cache a file of ${formatSize(size)}: ${cause}`)
  }
}
