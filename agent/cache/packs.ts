import type { CachedBlob, CacheEntries } from './entries.ts'
import type { Allocation } from './space.ts'

/** A file of many short blobs (see pack-format.ts). They share its allocation, so they are evicted together. */
export interface Pack {
  readonly name: string
  /** The file's length. */
  readonly bytes: number
  /** It counts the space that the blobs would take as files, so that unpacking them need not evict others. */
  readonly allocation: Allocation
  /** The blobs that it has had. `Packs.membersOf` returns those that it still has. */
  readonly entries: CachedBlob[]
  /** Whether it holds the bytes of a blob that has left it. */
  hasDeadSpace: boolean
}

/** The table of the cache's packs. It does no I/O. */
export class Packs {
  readonly #byName = new Map<string, Pack>()
  readonly #byAllocation = new Map<Allocation, Pack>()

  constructor(private readonly entries: Pick<CacheEntries, 'isCurrent'>) {}

  add(name: string, bytes: number, allocation: Allocation): Pack {
    const pack = { name, bytes, allocation, entries: [], hasDeadSpace: false }
    this.#byName.set(name, pack)
    this.#byAllocation.set(allocation, pack)
    return pack
  }

  remove({ name, allocation }: Pack): void {
    this.#byName.delete(name)
    this.#byAllocation.delete(allocation)
  }

  all(): Pack[] {
    return [...this.#byName.values()]
  }

  has(pack: Pack): boolean {
    return this.#byName.has(pack.name)
  }

  /** Returns the pack that a blob is in, or `undefined` if the blob has a file of its own. */
  of({ pack }: CachedBlob): Pack | undefined {
    return pack === undefined ? undefined : this.#byName.get(pack)
  }

  withAllocation(allocation: Allocation): Pack | undefined {
    return this.#byAllocation.get(allocation)
  }

  membersOf({ name, entries }: Pack): CachedBlob[] {
    return entries.filter((entry) => entry.pack === name && this.entries.isCurrent(entry))
  }
}
