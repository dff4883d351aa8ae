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

/** What a publisher says that a blob is, and its terms. */
export interface Claim extends PublishTerms {
  digest: Digest
  /** The blob is also to be known by its hash of this kind. */
  algo?: AliasAlgo
}

/** A blob whose content has been seen to be what was claimed. */
export type VerifiedBlob = Claim & ContentInfo & NewBlob

/** Takes a blob's blocks in order, and says what else there is to know of it. */
export function contentChecker(
  { digest, algo }: Claim,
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

/** One blob on its way into the store, a few blocks at a time. Until `close`, no compaction takes them. */
export class IncomingUpload {
  readonly list = new BlockList()
  readonly #failedSyncs: number
  readonly #unpins: (() => void)[] = []

  constructor(private readonly blocks: BlockStore) {
    this.#failedSyncs = blocks.failedSyncs
  }

  /** Adds blocks to the end of the list. The publisher then adds those that the store does not have sound. */
  offer(offered: BlockList): void {
    this.list.append(offered.entries())
    this.#unpins.push(this.blocks.pin(offered))
  }

  /**
   * Reads the blocks back and cuts them afresh, so neither a wrong digest nor a list with other cuts gets in: a digest
   * has the same block list everywhere. Both are spared if the store has this very list as `known` already.
   */
  async check(claim: Claim, known: BlockList | undefined, onChecked: (bytes: number) => void): Promise<VerifiedBlob> {
    const { list } = this
    const newBlob = { ...claim, list, failedSyncs: this.#failedSyncs }
    if (known?.entries().equals(list.entries())) return { ...newBlob, size: list.size }
    const { update, finish } = contentChecker(claim, list.size)
    const found = await scan(this.#contents(), (block) => {
      update(block)
      onChecked(block.bytes.length)
    })
    const checked = { ...newBlob, ...finish(found.digest) }
    if (!found.list.entries().equals(list.entries())) throw new PeercacheError('invalid', 'the blocks sent are miscut')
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
