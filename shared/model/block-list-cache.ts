import { LRUCache } from 'lru-cache'
import { limits } from '../base/limits.ts'
import { type BlockList, entryBytes } from './block-list.ts'
import type { Digest } from './ids.ts'

/** The memory that a list takes beyond its entries, for its objects and its key. */
const overheadBytes = 600

/** An LRU cache of block lists. A digest's list never changes, so no entry goes stale. */
export class BlockListCache {
  readonly #lists = new LRUCache<Digest, BlockList>({
    maxSize: limits.blockListCacheBytes,
    sizeCalculation: (list) => overheadBytes + list.count * (entryBytes + 16),
  })

  readonly #loading = new Map<Digest, Promise<BlockList | undefined>>()

  set(digest: Digest, list: BlockList): void {
    this.#lists.set(digest, list)
  }

  cached(digest: Digest): BlockList | undefined {
    return this.#lists.get(digest)
  }

  /** Returns the cached list, or else loads it. Concurrent callers share one load. */
  async get(digest: Digest, load: () => Promise<BlockList | undefined>): Promise<BlockList | undefined> {
    const known = this.#lists.get(digest) ?? this.#loading.get(digest)
    if (known) return known
    const loading = load().then((list) => {
      if (list) this.set(digest, list)
      return list
    })
    this.#loading.set(digest, loading)
    return loading.finally(() => this.#loading.delete(digest))
  }
}
