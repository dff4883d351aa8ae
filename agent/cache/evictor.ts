import { periodicYield } from '../../shared/async/concurrency.ts'
import { isAbsent } from '../../shared/base/errors.ts'
import type { Log } from '../../shared/base/log.ts'
import type { Disk } from '../../shared/io/disk.ts'
import { isPacked } from './blob-metadata.ts'
import type { DigestLock } from './digest-lock.ts'
import type { CachedBlob, CacheEntries } from './entries.ts'
import type { Layout } from './layout.ts'
import type { Pack, Packs } from './packs.ts'
import type { Allocation, PartialAllocations, Space } from './space.ts'

interface EvictorDeps {
  disk: Disk
  entries: CacheEntries
  layout: Layout
  lock: DigestLock
  log: Log
  packs: Packs
  partialAllocations: PartialAllocations
  space: Space
}

/** A file that cannot be examined is taken to be there. */
function hasFile(disk: Disk, path: string): boolean {
  try {
    return disk.statSync(path) !== undefined
  } catch (error) {
    return !isAbsent(error)
  }
}

/** Takes files out of the cache: to make room, for a weed, or because they are damaged. */
export class Evictor {
  /** How many files have been dropped since the agent started, by cause. */
  readonly dropped = { evicted: 0, damaged: 0 }

  /** Set when a cached file proves to have been deleted by another program, which has probably deleted more. */
  hasFoundMissing = false

  constructor(private readonly deps: EvictorDeps) {}

  /** Removes a blob, a pack or a partial file to make room. It resolves when the file is gone. */
  readonly evict = (allocation: Allocation): Promise<void> => {
    const pack = this.deps.packs.withAllocation(allocation)
    if (pack) return this.removePack(pack)
    this.dropped.evicted++
    const entry = allocation.digest && this.deps.entries.get(allocation.digest)
    return entry?.allocation === allocation ? this.remove(entry) : this.removePartial(allocation)
  }

  /** The bytes of a blob that is in a pack stay there until `Unpacker.reclaim`. */
  async remove(entry: CachedBlob): Promise<void> {
    const { entries, layout, packs } = this.deps
    const pack = packs.of(entry)
    entries.remove(entry)
    if (pack) pack.hasDeadSpace = true
    else await this.#deleteFile(entry.digest, entry.allocation, layout.blob(entry.digest))
  }

  /** Deletes a pack, and evicts the blobs that are still in it. */
  async removePack(pack: Pack): Promise<void> {
    const { entries, layout, packs } = this.deps
    if (!packs.has(pack)) return
    const members = packs.membersOf(pack)
    this.dropped.evicted += members.length
    for (const entry of members) entries.remove(entry)
    packs.remove(pack)
    await this.#deleteFile(pack.name, pack.allocation, layout.pack(pack.name))
  }

  /** Does nothing if the allocation no longer belongs to a partial file. */
  async removePartial(allocation: Allocation): Promise<void> {
    const [{ layout, partialAllocations }, { digest }] = [this.deps, allocation]
    if (!digest || partialAllocations.get(digest) !== allocation) return
    partialAllocations.delete(digest)
    await this.#deleteFile(digest, allocation, layout.partial(digest))
  }

  /**
   * Removes a bad copy from the cache. A damaged file is kept as a partial file, so that only its bad blocks are
   * fetched again.
   */
  async markCorrupt(entry: CachedBlob, state: 'damaged' | 'missing'): Promise<undefined> {
    const [{ disk, entries, layout, lock, log, partialAllocations }, { digest }] = [this.deps, entry]
    if (!entries.isCurrent(entry)) return
    this.dropped.damaged++
    this.hasFoundMissing ||= state === 'missing'
    log.warn({ digest }, `a cached file is ${state}`)
    if (state === 'missing' || isPacked(entry) || partialAllocations.has(digest)) {
      await this.remove(entry)
    } else {
      entries.remove(entry)
      partialAllocations.set(digest, entry.allocation)
      await lock.runBestEffort(digest, () => disk.rename(layout.blob(digest), layout.partial(digest)))
    }
  }

  /** Forgets those of the blobs whose files another program has deleted. */
  async dropMissing(suspects: readonly CachedBlob[]): Promise<void> {
    const { disk, entries, layout } = this.deps
    const [removals, yieldIfDue] = [[] as Promise<void>[], periodicYield()]
    const packIsThere = new Map<string, boolean>()
    const isThere = ({ digest, pack }: CachedBlob): boolean => {
      if (pack === undefined) return hasFile(disk, layout.blob(digest))
      if (!packIsThere.has(pack)) packIsThere.set(pack, hasFile(disk, layout.pack(pack)))
      return packIsThere.get(pack) === true
    }
    for (const entry of suspects) {
      if (entries.isCurrent(entry) && !isThere(entry)) removals.push(this.remove(entry))
      const yielding = yieldIfDue()
      if (yielding) await yielding
    }
    if (removals.length === 0) return
    this.dropped.damaged += removals.length
    this.hasFoundMissing = true
    this.deps.log.warn({ count: removals.length }, 'another program has deleted cached files')
    await Promise.all(removals)
  }

  /**
   * Removes a file that the kernel could not write to the disk. Its pages read back correctly until the kernel drops
   * them, so hashing cannot show which blocks are bad, and none of them can be reused.
   */
  async dropUnwritten(entry: CachedBlob, cause: string): Promise<void> {
    if (!this.deps.entries.isCurrent(entry)) return
    this.dropped.damaged++
    this.deps.log.warn({ digest: entry.digest, cause }, 'cannot sync a cached file; dropping it')
    await this.remove(entry)
  }

  /** The allocation stays pinned until the file is deleted, so that its space is not counted as free too early. */
  #deleteFile(name: string, allocation: Allocation, path: string): Promise<void> {
    const { disk, lock, space } = this.deps
    const unpin = space.pin(allocation)
    space.remove(allocation)
    return lock.runBestEffort(name, () => disk.rm(path, { force: true })).finally(unpin)
  }
}
