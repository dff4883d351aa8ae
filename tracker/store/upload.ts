import { createHash } from 'node:crypto'
import { finishAll } from '../../shared/async/concurrency.ts'
import { Mutex } from '../../shared/async/mutex.ts'
import { releaseBuffer } from '../../shared/base/buffers.ts'
import { PeercacheError } from '../../shared/base/errors.ts'
import { limits } from '../../shared/base/limits.ts'
import { type ListCheck, startListCheck } from '../../shared/io/list-check.ts'
import { loadZstd } from '../../shared/io/zstd.ts'
import { type Block, BlockList, type BlockRange, entryOf, indexesIn } from '../../shared/model/block-list.ts'
import { type AliasAlgo, aliasOf, type Digest, formatDigest, hashNames } from '../../shared/model/ids.ts'
import type { ListVerdict } from '../../shared/model/list-checker.ts'
import { mayBeManifest } from '../../shared/model/manifest.ts'
import type { BlockStore, NewBlob } from './block-store.ts'
import type { ContentInfo, PublishTerms } from './records.ts'

/** The digest that a publisher claims for a blob, and the terms on which it is published. */
export interface PublishClaim extends PublishTerms {
  digest: Digest
  /** If set, the blob also gets an alias: its hash by this algorithm. */
  algo?: AliasAlgo
}

/** An upload has the right content, in blocks that the chunker would not make. */
export class WrongCuts extends PeercacheError {
  constructor() {
    super('invalid', 'the blocks sent are not cut at the expected boundaries')
  }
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
): { update: (block: Pick<Block, 'bytes'>) => void; finish: (found: Digest) => ContentInfo } {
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

/**
 * A blob that is being uploaded, a few blocks at a time. Its blocks are protected from compaction until `close`.
 *
 * The content is hashed and cut again, in order. This rejects a wrong digest, and also a list with different block
 * boundaries, so a digest has the same block list everywhere. A long blob is checked as it arrives, so that mostly only
 * the blocks that the store already had are read back.
 */
export class IncomingUpload {
  readonly list = new BlockList()
  readonly #failedSyncs: number
  readonly #unpins: (() => void)[] = []
  readonly #checking = new Mutex()
  #listCheck: ListCheck | undefined
  /** The blocks before this one have been passed to the check. */
  #checkedEnd = 0
  #verdict: ListVerdict | undefined
  #isClosed = false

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

  /** Stores a run of blocks that match the list's entries from `first` on. */
  async add(first: number, run: readonly Block[]): Promise<void> {
    await finishAll([this.blocks.add(...run), this.#checking.run(() => this.#checkArrived(first, run))])
  }

  /** Appends blocks that the tracker itself has cut to the list, and stores those that the store lacks. */
  append(blocks: readonly Block[]): Promise<void> {
    this.offer(BlockList.from(Buffer.concat(blocks.map(entryOf))))
    return this.blocks.addMissing(blocks.map((block) => ({ key: block.hash.toString('hex'), block })))
  }

  /** Says that the tracker itself has cut and hashed all the blocks, so that `check` need not read them back. */
  noteScanned(digest: Digest): void {
    this.#checkedEnd = this.list.count
    this.#verdict = { digest, isCutRight: true }
  }

  /** Finishes hashing the blob, for a publisher that claims no digest. `check` must still be called. */
  digest(onChecked: (bytes: number) => void): Promise<Digest> {
    return this.#checking.run(async () => (await this.#finishListCheck(undefined, onChecked)).digest)
  }

  /** Finishes the check. It is skipped if the list equals `known`, the list that the store already has for the digest. */
  check(claim: PublishClaim, known: BlockList | undefined, onChecked: (bytes: number) => void): Promise<VerifiedBlob> {
    const { list } = this
    const newBlob = { ...claim, list, failedSyncs: this.#failedSyncs }
    return this.#checking.run(async () => {
      if (known?.entries().equals(list.entries())) return { ...newBlob, size: list.size }
      const { update, finish } = contentChecker(claim, list.size)
      // Of the blocks that have been checked, an alias needs all, and otherwise only the first is needed.
      const readAgain = { end: claim.algo ? list.count : 1, update }
      const { digest, isCutRight } = await this.#finishListCheck(
        readAgain,
        this.#verdict && !claim.algo ? () => undefined : onChecked,
      )
      const checked = { ...newBlob, ...finish(digest) }
      if (!isCutRight) throw new WrongCuts()
      return checked
    })
  }

  close(): void {
    this.#isClosed = true
    for (const unpin of this.#unpins.splice(0)) unpin()
    const endCheck = async (): Promise<void> => {
      const listCheck = this.#listCheck
      this.#listCheck = undefined
      await listCheck?.finish()
    }
    this.#checking.run(endCheck).catch(() => undefined)
  }

  /** Checks the blocks that have not been yet. `reader` is given those, and also the others before its `end`. */
  async #finishListCheck(
    reader: { end: number; update: (block: Pick<Block, 'bytes'>) => void } | undefined,
    onChecked: (bytes: number) => void,
  ): Promise<ListVerdict> {
    const { list } = this
    for (let first = 0; first < list.count;) {
      const isChecked = first < this.#checkedEnd
      const isNeeded = !isChecked || first < (reader?.end ?? 0)
      const range = { first, end: isChecked ? this.#checkedEnd : list.count }
      if (isNeeded) range.end = list.runEnd(range, isChecked ? 0 : limits.segmentBytes)
      const contents = isNeeded ? await this.#readBack(range) : []
      for (const bytes of contents) reader?.update({ bytes })
      if (!isChecked) await this.#pass(contents)
      contents.forEach(releaseBuffer)
      onChecked(list.bytesIn(range))
      first = range.end
    }
    const listCheck = this.#listCheck
    this.#listCheck = undefined
    return (this.#verdict ??= await (listCheck ?? startListCheck(0)).finish())
  }

  /** Checks a run from memory, if the blocks before it have been checked or can be read back now. */
  async #checkArrived(first: number, run: readonly Block[]): Promise<void> {
    const { list } = this
    if (list.size < limits.runBytes || list.bytesIn({ first: this.#checkedEnd, end: first }) > limits.catchUpBytes)
      return
    while (this.#checkedEnd < first && !this.#isClosed) {
      const range = {
        first: this.#checkedEnd,
        end: list.runEnd({ first: this.#checkedEnd, end: first }, limits.segmentBytes),
      }
      // A block may be absent because its call has been overtaken.
      const contents = await this.#readBack(range).catch(() => undefined)
      if (!contents) return
      await this.#pass(contents)
      contents.forEach(releaseBuffer)
    }
    if (this.#checkedEnd === first && !this.#isClosed) await this.#pass(run.map(({ bytes }) => bytes))
  }

  /** Passes the next blocks to the check. */
  #pass(contents: Buffer[]): Promise<void> {
    this.#checkedEnd += contents.length
    return (this.#listCheck ??= startListCheck(this.list.size)).update(contents)
  }

  /** Returns the plain bytes of each block, which the caller owns. It fails if one is not in the store. */
  #readBack(range: BlockRange): Promise<Buffer[]> {
    const { list } = this
    const read = async (index: number): Promise<Buffer> => {
      const stored = await this.blocks.read(list.hash(index))
      const bytes = stored?.zstd ? (await loadZstd()).decompress(stored.bytes, list.length(index)) : stored?.bytes
      if (stored?.zstd) releaseBuffer(stored.bytes)
      if (bytes?.length === list.length(index)) return bytes
      throw new PeercacheError('failed', `block ${index} is not in the tracker's store; publish again`)
    }
    return Promise.all(indexesIn(range).map(read))
  }
}
