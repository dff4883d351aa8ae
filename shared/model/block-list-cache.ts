import { LRUCache } from 'lru-cache'
import { limits } from '../base/limits.ts'
import { type BlockList, entryBytes } from './block-list.ts'
import type { Digest } from './ids.ts'

/** What a list costs beyond its entries: its objects and its key. */
const overheadBytes = 600

/** Block lists used lately. A digest has one list for ever, so nothing here goes stale. */
export class ListCache {
  readonly #lists = new LRUCache<Digest, BlockList>({
    maxSize: limits.blockListCacheBytes,
    sizeCalculation: (list) => overheadBytes + list.count * (entryBytes + 8),
  })

  readonly #loading = new Map<Digest, Promise<BlockList | undefined>>()

  set(digest: Digest, list: BlockList): void {
    this.#lists.set(digest, list)
  }

  /** Askers that come together share one loading. */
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
