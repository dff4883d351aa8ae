import { LRUCache } from 'lru-cache'
import { limits } from '../../../shared/base/limits.ts'
import type { Block } from '../../../shared/model/block-list.ts'
import { type BundleId, bundleIdFromBytes, type Digest } from '../../../shared/model/ids.ts'
import type { FileRecord } from '../../../shared/model/record.ts'
import { TransitRate } from '../../../shared/rpc/transit-rate.ts'
import { Semaphore } from '../../base/semaphore.ts'
import type { FetchDeps } from '../download.ts'
import { shareFetch } from '../shared-fetch.ts'
import { BundleDownload } from './bundle-download.ts'
import { bundleHashOf } from './pieces.ts'

/**
 * Bundles that follow one another this closely share their measurement of the link's rate. The mount's read-ahead needs
 * that, because its bundles are short.
 */
const rateLifeMs = 2000

/** The bundles that this agent is fetching, and those that it has just finished. */
export class Bundles {
  readonly #running = new Map<BundleId, BundleDownload>()
  readonly #finished = new LRUCache<BundleId, true>({ max: 64 })
  readonly #slots = new Semaphore(limits.bundles)
  #transitRate = new TransitRate()
  #lastEndMs = -Infinity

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
   * With `mayPack`, a download that it starts caches short blobs in packs.
   */
  download(records: readonly FileRecord[], { mayPack } = { mayPack: true }): BundleDownload {
    const hash = bundleHashOf(records)
    const id = bundleIdFromBytes(hash)
    if (this.size === 0 && performance.now() - this.#lastEndMs > rateLifeMs) this.#transitRate = new TransitRate()
    const shared = { slots: this.#slots, transitRate: this.#transitRate }
    return shareFetch(
      this.#running,
      id,
      (earlier) => new BundleDownload(this.deps, shared, hash, records, mayPack, earlier),
      (succeeded) => {
        this.#lastEndMs = performance.now()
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
