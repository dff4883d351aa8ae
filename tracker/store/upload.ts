import { createHash } from 'node:crypto'
import { releaseBuffer } from '../../shared/base/buffers.ts'
import { PeercacheError } from '../../shared/base/errors.ts'
import { scan } from '../../shared/io/scan.ts'
import { loadZstd } from '../../shared/io/zstd.ts'
import { type Block, BlockList } from '../../shared/model/block-list.ts'
import { type AliasAlgo, aliasOf, type Digest, formatDigest, hashNames } from '../../shared/model/ids.ts'
import { mayBeManifest } from '../../shared/model/manifest.ts'
import type { BlockStore, NewBlob } from './block-store.ts'
import type { ContentInfo, PublishTerms } from './records.ts'

/** The digest that a publisher claims for a blob, and the terms on which it is published. */
export interface PublishClaim extends PublishTerms {
  digest: Digest
  /** If set, the blob also gets an alias: its hash by this algorithm. */
  algo?: AliasAlgo
}

/** A blob whose content has been verified against its claim. */
export type VerifiedBlob = PublishClaim & ContentInfo & NewBlob

/**
 * Collects a blob's `ContentInfo`. Call `update` with each block in order, and then `finish` with the digest of the
 * content. `finish` throws if that is not the claimed digest.
 */
export function contentChecker(
  { digest, algo }: PublishClaim,
  size: number,
): { update: (block: Block) => void; finish: (found: Digest) => ContentInfo } {
  const hash = algo && createHash(hashNames[algo])
  let tree: boolean | undefined
  return {
    update: ({ bytes }) => {
      hash?.update(bytes)
      tree ??= mayBeManifest(bytes, size)
    },
    finish: (found) => {
      if (found !== digest)
        throw new PeercacheError('invalid', `the blocks sent are ${formatDigest(found)}, not ${formatDigest(digest)}`)
      return { size, tree, alias: algo && hash && aliasOf(algo, hash.digest('hex')) }
    },
  }
}

/** A blob that is being uploaded, a few blocks at a time. Its blocks are protected from compaction until `close`. */
export class IncomingUpload {
  readonly list = new BlockList()
  readonly #failedSyncs: number
  readonly #unpins: (() => void)[] = []

  constructor(private readonly blocks: BlockStore) {
    this.#failedSyncs = blocks.failedSyncs
  }

  /**
   * Appends blocks to the list and pins them. The publisher then sends those that the store lacks an intact copy of.
   */
  offer(offered: BlockList): void {
    this.list.append(offered.entries())
    this.#unpins.push(this.blocks.pin(offered))
  }

  /**
   * Reads the blocks back, and hashes and cuts the content again. This rejects a wrong digest, and also a list with
   * different block boundaries, so a digest has the same block list everywhere. The work is skipped if the list equals
   * `known`, the list that the store already has for the digest.
   */
  async check(
    claim: PublishClaim,
    known: BlockList | undefined,
    onChecked: (bytes: number) => void,
  ): Promise<VerifiedBlob> {
    const { list } = this
    const newBlob = { ...claim, list, failedSyncs: this.#failedSyncs }
    if (known?.entries().equals(list.entries())) return { ...newBlob, size: list.size }
    const { update, finish } = contentChecker(claim, list.size)
    const found = await scan(this.#contents(), (block) => {
      update(block)
      onChecked(block.bytes.length)
    })
    const checked = { ...newBlob, ...finish(found.digest) }
    if (!found.list.entries().equals(list.entries()))
      throw new PeercacheError('invalid', 'the blocks sent are not cut at the expected boundaries')
    return checked
  }

  close(): void {
    for (const unpin of this.#unpins.splice(0)) unpin()
  }

  async *#contents(): AsyncGenerator<Buffer> {
    const { list } = this
    for (let index = 0; index < list.count; index++) {
      const stored = await this.blocks.read(list.hash(index))
      const bytes = stored?.zstd ? (await loadZstd()).decompress(stored.bytes, list.length(index)) : stored?.bytes
      if (!bytes) throw new PeercacheError('failed', `block ${index} is not in the tracker's store; publish again`)
      yield bytes
      if (stored) releaseBuffer(stored.bytes)
    }
  }
}
