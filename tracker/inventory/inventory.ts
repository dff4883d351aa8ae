import { LRUCache } from 'lru-cache'
import { Batcher } from '../../shared/async/batcher.ts'
import { inBatches } from '../../shared/async/batches.ts'
import { PeercacheError } from '../../shared/base/errors.ts'
import { limits } from '../../shared/base/limits.ts'
import type { InventoryRow, InventorySort } from '../../shared/model/record.ts'
import { trackerStopping } from '../base/stopping.ts'
import { InventorySnapshot, type SnapshotDeps, type SnapshotOptions } from './inventory-snapshot.ts'

interface Listing {
  snapshot: InventorySnapshot
  order: Uint32Array
}

/** Lists what is published. A listing is sorted once, and is then read a page at a time. */
export class Inventory {
  /** A count that rises while a snapshot is being taken. */
  steps = 0
  /** One snapshot is taken at a time. All who ask meanwhile share the next, so none gets one from before it asked. */
  readonly #snapshots = new Batcher<boolean, InventorySnapshot>(
    async (wantPaths) => {
      const snapshot = await InventorySnapshot.take(this.deps, { withPaths: wantPaths.includes(true) }, this.#step)
      return wantPaths.map(() => snapshot)
    },
    { width: 1 },
  )
  readonly #listings = new LRUCache<string, Listing>({
    maxSize: limits.listedBlobs,
    sizeCalculation: ({ snapshot }) => Math.min(snapshot.count + limits.maxBatchIds, limits.listedBlobs),
    ttl: limits.listingIdleMs,
    ttlAutopurge: true,
    updateAgeOnGet: true,
  })
  #isClosed = false

  constructor(private readonly deps: SnapshotDeps) {}

  snapshot({ withPaths }: Pick<SnapshotOptions, 'withPaths'>): Promise<InventorySnapshot> {
    return this.#snapshots.ask(withPaths)
  }

  /** Makes a listing under that name. With `all`, it has the files of trees too. */
  async open(name: string, sort: InventorySort, all: boolean): Promise<void> {
    const snapshot = await this.snapshot({ withPaths: all })
    this.#listings.set(name, { snapshot, order: await snapshot.order(sort, all) })
  }

  /** Makes a listing of the selected blobs, largest first. */
  async openSelection(name: string, isSelected: SnapshotOptions['isSelected'], step: () => void): Promise<void> {
    const snapshot = await InventorySnapshot.take(this.deps, { withPaths: true, isSelected }, step)
    this.#listings.set(name, { snapshot, order: await snapshot.order('size', true) })
  }

  /** Returns as many rows as fit in a message. The listing ends with its last page. */
  page(name: string, first: number): { rows: InventoryRow[]; more: boolean } {
    const { snapshot, order } = this.#listings.get(name) ?? {}
    if (!snapshot || !order)
      throw new PeercacheError('failed', 'the tracker has dropped the listing, which was read too slowly; ask again')
    const all = [...order.subarray(first, first + limits.maxBatchIds)].map((row) => snapshot.describe(row))
    const [rows = []] = inBatches(all, ({ label, publisher, refs }) => label + publisher + refs.join())
    const more = first + rows.length < order.length
    if (!more) this.#listings.delete(name)
    return { rows, more }
  }

  close(): void {
    this.#isClosed = true
    this.#listings.clear()
  }

  readonly #step = (): void => {
    if (this.#isClosed) throw trackerStopping()
    this.steps++
  }
}
