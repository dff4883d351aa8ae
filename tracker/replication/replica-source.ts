import { LRUCache } from 'lru-cache'
import { Batcher } from '../../shared/async/batcher.ts'
import { BlockList } from '../../shared/model/block-list.ts'
import type { Parcel } from '../../shared/io/compression.ts'
import { encodeParts, type Part, splitParcels } from '../../shared/rpc/block-refs.ts'
import { letGo } from '../../shared/base/buffers.ts'
import { hasCode, PeercacheError } from '../../shared/base/errors.ts'
import { type Digest, digestToBytes, formatDigest } from '../../shared/model/ids.ts'
import { limits } from '../../shared/base/limits.ts'
import type { FileRecord } from '../../shared/model/record.ts'
import type { BlockSource } from '../base/block-source.ts'
import type { Store } from '../store/store.ts'
import type { Lease, Leases } from './leases.ts'
import type { Siblings } from './replica-clients.ts'

type Wanted = Part & { length: number }

/** The other trackers' stores, read with the calls that agents use. So any tracker can serve any blob. */
export class SiblingSource implements BlockSource {
  /** Hears that a block had to come from another tracker. */
  onRead: (digest: Digest) => void = () => undefined
  /** By run. */
  readonly #reads = new LRUCache<string, Batcher<Wanted, Parcel | undefined>>({ max: limits.maxTrackers })
  readonly #lastHolder = new LRUCache<Digest, string>({ max: 1024 })

  constructor(
    private readonly leases: Leases,
    private readonly siblings: Siblings,
    private readonly store: Store,
  ) {}

  /** Records are shared, so the own store has said all there is. */
  find(): Promise<FileRecord | undefined> {
    return Promise.resolve(undefined)
  }

  async blockList(digest: Digest): Promise<BlockList | undefined> {
    const record = await this.store.find(digest)
    return record && this.listOf(digest, record.size)
  }

  async listOf(digest: Digest, size: number): Promise<BlockList | undefined> {
    return (
      BlockList.ofShort(digest, size) ??
      this.#firstOf(digest, async (sibling) => {
        const list = new BlockList()
        while (list.size < size) {
          const { blocks } = await this.siblings.call(sibling, 'blockList', {
            digest: digestToBytes(digest),
            first: list.count,
          })
          if (blocks.length === 0) break
          list.append(blocks)
        }
        return list.size === size ? list : undefined
      })
    )
  }

  readBlock(digest: Digest, list: BlockList, index: number): Promise<Parcel | undefined> {
    this.onRead(digest)
    return this.fetchBlock(digest, list, index)
  }

  /** It has not been checked against the list. */
  fetchBlock(digest: Digest, list: BlockList, index: number): Promise<Parcel | undefined> {
    return this.#firstOf(digest, async (sibling) => {
      const parcel = await this.#readsFrom(sibling).ask({ digest, index, length: list.length(index) })
      if (parcel && list.count > 1) this.#lastHolder.set(digest, sibling.run)
      return parcel
    })
  }

  /** That none has it is certain only if all have answered. */
  async #firstOf<T>(digest: Digest, ask: (sibling: Lease) => Promise<T | undefined>): Promise<T | undefined> {
    const line = this.leases.ring.lineFor(digest).filter(({ run }) => run !== this.leases.run)
    const last = line.filter(({ run }) => run === this.#lastHolder.get(digest))
    let isCertain = true
    for (const sibling of new Set([...last, ...line])) {
      const found = await ask(sibling).catch((error: unknown) => {
        isCertain &&= hasCode(error, 'not-found')
        return undefined
      })
      if (found) return found
    }
    if (isCertain as boolean) return undefined
    throw new PeercacheError('unreachable', `no tracker that can be reached has ${formatDigest(digest)}; see status`)
  }

  #readsFrom(sibling: Lease): Batcher<Wanted, Parcel | undefined> {
    const read = async (wanted: Wanted[]): Promise<(Parcel | undefined)[]> => {
      const { payload, lengths } = await this.siblings.call(sibling, 'trackerParts', { parts: encodeParts(wanted) })
      const parcels = splitParcels(
        payload,
        lengths,
        wanted.map(({ length }) => length),
      )
      // Each goes its own way, and is let go of by itself.
      const copies = parcels.map((parcel) => parcel && { ...parcel, bytes: Buffer.from(parcel.bytes) })
      letGo(payload)
      return copies
    }
    const share = ({ length }: Wanted): number => Math.max(length, limits.leastFileWeight) / limits.maxBlockBytes
    const reads = this.#reads.get(sibling.run) ?? new Batcher(read, { width: limits.uploadSlots.slotsEach, share })
    this.#reads.set(sibling.run, reads)
    return reads
  }
}
