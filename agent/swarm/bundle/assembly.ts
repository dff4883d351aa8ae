import { releaseBuffer } from '../../../shared/base/buffers.ts'
import { limits } from '../../../shared/base/limits.ts'
import { type Block, BlockList, type BlockRange, indexesIn } from '../../../shared/model/block-list.ts'
import type { Digest } from '../../../shared/model/ids.ts'
import type { FileRecord } from '../../../shared/model/record.ts'
import type { BlockRef } from '../../../shared/rpc/block-refs.ts'
import type { Cache } from '../../cache/cache.ts'
import type { CachedBlob, CacheEntries } from '../../cache/entries.ts'
import type { PartialFile } from '../../cache/partial-file.ts'
import { reusableBlocks } from '../reuse.ts'
import { canSpanPieces, pieceOf } from './pieces.ts'

/** A blob of the bundle that is not in the cache. */
interface BundleBlob {
  record: FileRecord
  list: BlockList
  neededBlocks: NeededBlock[]
  /** How many blocks are still to be written. It is used only for a blob that can span pieces. */
  unwrittenCount: number
  partial?: Promise<PartialFile>
  /** The search for this blob's blocks in other cached files, once it has started. */
  reuseSearch?: Promise<void>
}

/** A block that was missing when the download started. */
export interface NeededBlock extends BlockRef {
  blob: BundleBlob
  piece: number
  length: number
  /** Set when the block arrives, and resolves when it is stored. */
  storing?: Promise<void>
  stored: boolean
}

/** What was missing of a piece when the download started. */
interface Piece {
  bytes: number
  /** Blobs of one short block, which get their `NeededBlock` only when the piece is requested. That saves memory. */
  shortBlobs: FileRecord[]
  /** Once the piece is complete, only the first is kept. */
  neededBlocks: NeededBlock[]
}

export interface AssemblyEvents {
  onReused: (bytes: number) => void
  /** Called when blocks reused from this host have completed a piece. */
  onPiecePresent: (piece: number) => void
}

/**
 * Assembles a bundle's blocks into cached files, in whatever order the blocks arrive. The files that it caches stay
 * pinned until `close`.
 */
export class Assembly {
  readonly #pieces = new Map<number, Piece>()
  /** The blobs that can span pieces. */
  readonly #blobs = new Map<Digest, BundleBlob>()
  readonly #pins: ReturnType<CacheEntries['newPins']>
  readonly #pendingWork = new Set<Promise<unknown>>()
  readonly #mayReuse: boolean
  #closed = false

  constructor(
    private readonly cache: Pick<Cache, 'entries' | 'partials' | 'reader' | 'writer'>,
    private readonly events: AssemblyEvents,
  ) {
    this.#pins = cache.entries.newPins()
    // If the cache has only one file, that is the tree's manifest, and there is nothing to reuse.
    this.#mayReuse = cache.entries.usage.files > 1
  }

  /** Protects a blob from eviction until `close`, because neighbours are told that this agent has it. */
  readonly pin = (entry: CachedBlob): void => this.#pins.add(entry)

  /** Registers a blob to fetch. `start` is its offset in the bundle. A short blob needs no list. */
  addBlob(record: FileRecord, start: number, list: BlockList | undefined): void {
    if (list) {
      for (const { piece, length } of this.#addBlocks(record, start, list)) this.#piece(piece).bytes += length
      return
    }
    const piece = this.#piece(Math.floor(start / limits.pieceBytes))
    piece.shortBlobs.push(record)
    piece.bytes += record.size
  }

  /** The bytes of a piece that were missing when the download started. */
  bytesIn(piece: number): number {
    return this.#pieces.get(piece)?.bytes ?? 0
  }

  neededBlocksOf(piece: number): readonly NeededBlock[] {
    const { shortBlobs = [], neededBlocks = [] } = this.#pieces.get(piece) ?? {}
    for (const record of shortBlobs.splice(0))
      this.#addBlocks(record, piece * limits.pieceBytes, BlockList.ofShort(record.digest, record.size) as BlockList)
    return neededBlocks
  }

  /** Returns the blocks of some pieces that must still be requested. It first reuses any that other cached files have. */
  async missing(pieces: BlockRange): Promise<NeededBlock[]> {
    const neededBlocks = indexesIn(pieces).flatMap((piece) => this.neededBlocksOf(piece))
    for (const { blob } of neededBlocks) {
      if (canSpanPieces(blob.record) && this.#mayReuse)
        await (blob.reuseSearch ??= this.#track(() => this.#reuseLocalBlocks(blob)))
    }
    return neededBlocks.filter(({ storing }) => !storing)
  }

  /** Returns a stored block of a blob that is not complete yet, or `undefined`. */
  async peek(digest: Digest, index: number): Promise<Block | undefined> {
    const blob = this.#blobs.get(digest)
    if (!blob?.neededBlocks[index]?.stored) return undefined
    // The read can fail, because the partial file is closed as soon as the blob is in the cache.
    return (await blob.partial)?.read(blob.list, index).catch(() => undefined)
  }

  /**
   * Stores the blocks that one request returned, and returns the first of its pieces that is still incomplete, or their end. A
   * blob that cannot span pieces is stored only if all its blocks are given. `hot` also keeps those in memory for neighbours.
   */
  async storeBlocks(pieces: BlockRange, blocks: Map<NeededBlock, Block>, hot: boolean): Promise<number> {
    const [whole, runs] = [[] as BundleBlob[], [] as NeededBlock[][]]
    for (const needed of blocks.keys()) {
      const { blob, index, storing } = needed
      if (storing) continue
      if (canSpanPieces(blob.record)) {
        const run = runs.at(-1)
        if (run && run.at(-1) === blob.neededBlocks[index - 1]) run.push(needed)
        else runs.push([needed])
      } else if (index === 0 && blob.neededBlocks.every((one) => blocks.has(one))) {
        whole.push(blob)
      }
    }
    const blocksFor = (run: NeededBlock[]): Block[] => run.map((needed) => blocks.get(needed) as Block)
    for (const run of runs) void this.#write(run, blocksFor(run))
    if (whole.length > 0) {
      const files = whole.map(({ record, list, neededBlocks }) => ({ record, list, blocks: blocksFor(neededBlocks) }))
      const storing = this.#track(async () => {
        await this.cache.writer.addAll(files, { hot, onEntry: this.pin })
        for (const { neededBlocks } of whole) for (const needed of neededBlocks) needed.stored = true
      })
      for (const { neededBlocks } of whole) for (const needed of neededBlocks) needed.storing = storing
    }
    const byPiece = indexesIn(pieces).map((piece) => ({ piece, neededBlocks: this.neededBlocksOf(piece) }))
    const writes = new Set<Promise<void>>()
    for (const { neededBlocks } of byPiece) for (const { storing } of neededBlocks) if (storing) writes.add(storing)
    await Promise.all(writes)
    for (const { piece, neededBlocks } of byPiece) {
      if (!neededBlocks.every(({ stored }) => stored)) return piece
      this.#piece(piece).neededBlocks = neededBlocks.slice(0, 1)
    }
    return pieces.end
  }

  async close(): Promise<void> {
    this.#closed = true
    await Promise.allSettled(this.#pendingWork)
    for (const blob of this.#blobs.values()) await this.#closePartial(blob)
    this.#pins.release()
  }

  #piece(number: number): Piece {
    let piece = this.#pieces.get(number)
    if (!piece) this.#pieces.set(number, (piece = { bytes: 0, shortBlobs: [], neededBlocks: [] }))
    return piece
  }

  #addBlocks(record: FileRecord, start: number, list: BlockList): NeededBlock[] {
    const blob: BundleBlob = { record, list, neededBlocks: [], unwrittenCount: list.count }
    if (canSpanPieces(record)) this.#blobs.set(record.digest, blob)
    for (let index = 0; index < list.count; index++) {
      const piece = pieceOf(record, start, list, index)
      const needed = { digest: record.digest, index, blob, piece, length: list.length(index), stored: false }
      blob.neededBlocks.push(needed)
      this.#piece(piece).neededBlocks.push(needed)
    }
    return blob.neededBlocks
  }

  /** Runs `work` so that `close` waits for it. After `close`, it rejects instead. */
  #track(work: () => Promise<void>): Promise<void> {
    const running = this.#closed ? Promise.reject(new Error('the fetch is over')) : work()
    const forget = (): boolean => this.#pendingWork.delete(running)
    this.#pendingWork.add(running)
    running.then(forget, forget)
    return running
  }

  /** Writes consecutive blocks of one blob. */
  #write(run: NeededBlock[], blocks: Block[]): Promise<void> {
    const { blob, index } = run[0] as NeededBlock
    const storing = this.#track(async () => {
      const partial = await (blob.partial ??= this.cache.partials.openScratch(blob.record.size))
      await partial.write(blob.list, index, blocks)
      if ((blob.unwrittenCount -= run.length) === 0) {
        await this.cache.writer.commit(partial, blob.list, blob.record)
        const entry = this.cache.entries.get(blob.record.digest)
        if (entry) this.pin(entry)
        await this.#closePartial(blob)
      }
      for (const needed of run) needed.stored = true
    })
    for (const needed of run) needed.storing = storing
    return storing
  }

  async #reuseLocalBlocks(blob: BundleBlob): Promise<void> {
    for await (const [index, block] of reusableBlocks(this.cache, blob.list, [...blob.neededBlocks.keys()])) {
      const needed = blob.neededBlocks[index] as NeededBlock
      if (needed.storing) continue
      await this.#write([needed], [block])
      releaseBuffer(block.bytes)
      this.events.onReused(needed.length)
      if (this.neededBlocksOf(needed.piece).every(({ stored }) => stored)) this.events.onPiecePresent(needed.piece)
    }
  }

  async #closePartial(blob: BundleBlob): Promise<void> {
    const opening = blob.partial
    blob.partial = undefined
    const partial = await opening?.catch(() => undefined)
    if (partial) await this.cache.partials.close(partial)
  }
}
