import { LRUCache } from 'lru-cache'
import { Batcher } from '../../shared/async/batcher.ts'
import { releaseBuffer } from '../../shared/base/buffers.ts'
import { hasCode, PeercacheError } from '../../shared/base/errors.ts'
import { limits } from '../../shared/base/limits.ts'
import type { EncodedBlock } from '../../shared/io/compression.ts'
import { BlockList } from '../../shared/model/block-list.ts'
import { type Digest, digestToBytes, formatDigest } from '../../shared/model/ids.ts'
import { type BlockRef, encodeBlockRefs, splitEncodedBlocks } from '../../shared/rpc/block-refs.ts'
import type { Lease, Leases } from './leases.ts'
import type { ReplicaClients } from './replica-clients.ts'

type Wanted = BlockRef & { length: number }

/** Reads block lists and blocks from the other trackers' stores, with the calls that agents use. */
export class ReplicaReader {
  /** A batcher of block reads for each tracker, keyed by its run id. */
  readonly #reads = new LRUCache<string, Batcher<Wanted, EncodedBlock | undefined>>({ max: limits.maxTrackers })
  readonly #lastHolder = new LRUCache<Digest, string>({ max: 1024 })

  constructor(
    private readonly leases: Leases,
    private readonly replicas: ReplicaClients,
  ) {}

  async listOf(digest: Digest, size: number): Promise<BlockList | undefined> {
    return (
      BlockList.ofShort(digest, size) ??
      this.#firstOf(digest, async (replica) => {
        const list = new BlockList()
        while (list.size < size) {
          const { blocks } = await this.replicas.call(replica, 'blockList', {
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

  /** Fetches a block from a tracker that has it. The block is not verified against `list`. */
  fetchBlock(digest: Digest, list: BlockList, index: number): Promise<EncodedBlock | undefined> {
    return this.#firstOf(digest, async (replica) => {
      const encoded = await this.#readsFrom(replica).ask({ digest, index, length: list.length(index) })
      if (encoded && list.count > 1) this.#lastHolder.set(digest, replica.run)
      return encoded
    })
  }

  /**
   * Asks the other trackers in order of preference, starting with the last one that served this blob, and returns the
   * first answer. Returns `undefined` only if every tracker said that it lacks the blob, and otherwise throws.
   */
  async #firstOf<T>(digest: Digest, ask: (replica: Lease) => Promise<T | undefined>): Promise<T | undefined> {
    const preferenceList = this.leases.ring.preferenceListFor(digest).filter(({ run }) => run !== this.leases.run)
    const last = preferenceList.filter(({ run }) => run === this.#lastHolder.get(digest))
    let isCertain = true
    for (const replica of new Set([...last, ...preferenceList])) {
      const found = await ask(replica).catch((error: unknown) => {
        isCertain &&= hasCode(error, 'not-found')
        return undefined
      })
      if (found) return found
    }
    if (isCertain as boolean) return undefined
    throw new PeercacheError('unreachable', `no tracker that can be reached has ${formatDigest(digest)}; see status`)
  }

  #readsFrom(replica: Lease): Batcher<Wanted, EncodedBlock | undefined> {
    const read = async (wanted: Wanted[]): Promise<(EncodedBlock | undefined)[]> => {
      const { payload, lengths } = await this.replicas.call(replica, 'trackerParts', { parts: encodeBlockRefs(wanted) })
      const encodedBlocks = splitEncodedBlocks(
        payload,
        lengths,
        wanted.map(({ length }) => length),
      )
      // Copy the blocks out of the payload, because each has a different consumer and is released separately.
      const copies = encodedBlocks.map((encoded) => encoded && { ...encoded, bytes: Buffer.from(encoded.bytes) })
      releaseBuffer(payload)
      return copies
    }
    const share = ({ length }: Wanted): number => Math.max(length, limits.leastFileWeight) / limits.maxBlockBytes
    const reads = this.#reads.get(replica.run) ?? new Batcher(read, { width: limits.uploadSlots.slotsEach, share })
    this.#reads.set(replica.run, reads)
    return reads
  }
}
