import { LRUCache } from 'lru-cache'
import { limits } from '../../../shared/base/limits.ts'
import type { Block } from '../../../shared/model/block-list.ts'
import { type BundleId, bundleIdFromBytes, type Digest } from '../../../shared/model/ids.ts'
import type { FileRecord } from '../../../shared/model/record.ts'
import { Semaphore } from '../../base/semaphore.ts'
import type { FetchDeps } from '../download.ts'
import { shareFetch } from '../shared-fetch.ts'
import { BundleDownload } from './bundle-download.ts'
import { bundleHashOf } from './pieces.ts'

/** The bundles that this agent is fetching, and those that it has just finished. */
export class Bundles {
  readonly #running = new Map<BundleId, BundleDownload>()
  readonly #finished = new LRUCache<BundleId, true>({ max: 64 })
  readonly #slots = new Semaphore(limits.bundles)

  constructor(private readonly deps: FetchDeps) {}

  get size(): number {
    return this.#running.size
  }

  running(id: BundleId): BundleDownload | undefined {
    return this.#running.get(id)
  }

  hasFinished(id: BundleId): boolean {
    return this.#finished.has(id)
  }

  /**
   * Returns the running download of exactly these blobs in this order, or starts one. The caller must join it at once.
   */
  download(records: readonly FileRecord[]): BundleDownload {
    const hash = bundleHashOf(records)
    const id = bundleIdFromBytes(hash)
    return shareFetch(
      this.#running,
      id,
      (earlier) => new BundleDownload(this.deps, this.#slots, hash, records, earlier),
      (succeeded) => {
        if (succeeded) this.#finished.set(id, true)
        else this.#finished.delete(id)
      },
    )
  }

  /** Returns a block of a blob that a running bundle download has fetched only in part, or `undefined`. */
  async peek(digest: Digest, index: number): Promise<Block | undefined> {
    for (const download of this.#running.values()) {
      const block = await download.peek(digest, index)
      if (block) return block
    }
    return undefined
  }
}
