import { releaseBuffer } from '../../../shared/base/buffers.ts'
import { limits } from '../../../shared/base/limits.ts'
import { type Block, type BlockList, type BlockRange, indexesIn } from '../../../shared/model/block-list.ts'
import type { Digest } from '../../../shared/model/ids.ts'
import { type IncomingBlock, verifiedAlready } from '../../../shared/model/incoming-block.ts'
import type { FileRecord } from '../../../shared/model/record.ts'
import type { BlockRef } from '../../../shared/rpc/block-refs.ts'
import type { Cache } from '../../cache/cache.ts'
import type { IncomingBlob } from '../../cache/cache-writer.ts'
import type { CachedBlob, CacheEntries } from '../../cache/entries.ts'
import type { PartialFile } from '../../cache/partial-file.ts'
import { reusableBlocks } from '../reuse.ts'
import { canSpanPieces, pieceOf } from './pieces.ts'

/** A blob of the bundle that is not in the cache. */
interface BundleBlob {
  record: FileRecord
  /** A blob that is too short to be cut has none. */
  list: BlockList | undefined
  neededBlocks: NeededBlock[]
}

/** A blob that can span pieces, and so is collected in a partial file. */
interface SpanningBlob extends BundleBlob {
  list: BlockList
  unwrittenCount: number
  partial?: Promise<PartialFile>
  /** The search for this blob's blocks in other cached files, once it has started. */
  reuseSearch?: Promise<unknown>
}

const isSpanning = (blob: BundleBlob): blob is SpanningBlob => canSpanPieces(blob.record)

/** A block that was missing when the download started. */
export interface NeededBlock extends BlockRef {
  blob: BundleBlob
  piece: number
  length: number
  /** Set while a copy of the block is being verified and written. It stays, rejected, if the write fails. */
  storing: Promise<unknown> | undefined
  stored: boolean
}

function neededBlockOf(blob: BundleBlob, index: number, piece: number, length: number): NeededBlock {
  return { digest: blob.record.digest, index, blob, piece, length, storing: undefined, stored: false }
}

export interface ArrivedBlock extends IncomingBlock {
  needed: NeededBlock
}

/** Returns what a source has sent as a needed block, which is not verified yet. */
export function arrivedAs(needed: NeededBlock, bytes: Buffer): ArrivedBlock {
  const hash = needed.blob.list?.hashInHex(needed.index) ?? needed.digest
  return { bytes, length: needed.length, hash, isWritten: false, needed }
}

/** What was missing of a piece when the download started. */
interface Piece {
  bytes: number
  /** Blobs of one short block, which get their `NeededBlock` only when the piece is requested. That saves memory. */
  shortBlobs: FileRecord[]
  /** Once the piece is complete, only the first is kept. */
  neededBlocks: NeededBlock[]
}

interface AssemblyEvents {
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
  readonly #spanningBlobs = new Map<Digest, SpanningBlob>()
  readonly #pins: ReturnType<CacheEntries['newPins']>
  readonly #pendingWork = new Set<Promise<unknown>>()
  /** Whether the cache had any file from which blocks could be reused. */
  readonly mayReuse: boolean
  #closed = false

  constructor(
    private readonly cache: Pick<Cache, 'entries' | 'partials' | 'reader' | 'writer'>,
    private readonly mayPack: boolean,
    private readonly events: AssemblyEvents,
  ) {
    this.#pins = cache.entries.newPins()
    // If the cache has only one file, that is the tree's manifest, and there is nothing to reuse.
    this.mayReuse = cache.entries.usage.files > 1
  }

  /** Protects a blob from eviction until `close`, because neighbours are told that this agent has it. */
  readonly pin = (entry: CachedBlob): void => this.#pins.add(entry)

  /** Registers a blob to fetch. `start` is its offset in the bundle. A short blob needs no list. */
  addBlob(record: FileRecord, start: number, list: BlockList | undefined): void {
    if (list) {
      this.#addBlocks(record, start, list)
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
    for (const record of shortBlobs.splice(0)) {
      const blob: BundleBlob = { record, list: undefined, neededBlocks: [] }
      const needed = neededBlockOf(blob, 0, piece, record.size)
      blob.neededBlocks = [needed]
      neededBlocks.push(needed)
    }
    return neededBlocks
  }

  /** Returns the blocks of some pieces that must still be requested. It first reuses any that other cached files have. */
  async missing(pieces: BlockRange): Promise<NeededBlock[]> {
    const neededBlocks = ([] as NeededBlock[]).concat(...indexesIn(pieces).map((piece) => this.neededBlocksOf(piece)))
    for (const { blob } of this.mayReuse ? neededBlocks : [])
      if (isSpanning(blob)) await (blob.reuseSearch ??= this.#track(() => this.#reuseLocalBlocks(blob)))
    // A block that is still being verified may prove wrong, so it is requested too.
    return neededBlocks.filter(({ stored }) => !stored)
  }

  /** Returns a stored block of a blob that is not complete yet, or `undefined`. */
  async peek(digest: Digest, index: number): Promise<Block | undefined> {
    const blob = this.#spanningBlobs.get(digest)
    if (!blob?.neededBlocks[index]?.stored) return undefined
    // The read can fail, because the partial file is closed as soon as the blob is in the cache.
    return (await blob.partial)?.read(blob.list, index).catch(() => undefined)
  }

  /**
   * Verifies and stores the blocks that one request returned. If some are wrong, it returns one of those. A blob that
   * cannot span pieces is stored only if all its blocks are given, in order.
   */
  async store(blocks: readonly ArrivedBlock[]): Promise<NeededBlock | undefined> {
    for (let earlier = this.#storingOf(blocks); earlier; earlier = this.#storingOf(blocks)) await earlier
    const [whole, runs] = [[] as IncomingBlob<ArrivedBlock>[], [] as ArrivedBlock[][]]
    blocks.forEach((block, position) => {
      const { blob, index, stored } = block.needed
      if (stored) return
      if (isSpanning(blob)) {
        const run = runs.at(-1)
        if (run && run.at(-1)?.needed === blob.neededBlocks[index - 1]) run.push(block)
        else runs.push([block])
      } else if (index === 0 && blob.neededBlocks.every((needed, at) => blocks[position + at]?.needed === needed)) {
        const { record, list, neededBlocks } = blob
        whole.push({ record, list, blocks: blocks.slice(position, position + neededBlocks.length) })
      }
    })
    const writes = runs.map((run) => this.#writeRun(run))
    if (whole.length > 0) {
      const wholeBlocks = ([] as ArrivedBlock[]).concat(...whole.map((blob) => blob.blocks))
      writes.push(
        this.#claim(wholeBlocks, () =>
          this.cache.writer.addIncoming(whole, { mayPack: this.mayPack, onEntry: this.pin }),
        ),
      )
    }
    return (await Promise.all(writes)).find(Boolean)?.needed
  }

  /** Returns the first of the pieces that is still incomplete, or their end. */
  completeEnd(pieces: BlockRange): number {
    for (const piece of indexesIn(pieces)) {
      const neededBlocks = this.neededBlocksOf(piece)
      if (!neededBlocks.every(({ stored }) => stored)) return piece
      this.#piece(piece).neededBlocks = neededBlocks.slice(0, 1)
    }
    return pieces.end
  }

  async close(): Promise<void> {
    this.#closed = true
    await Promise.allSettled(this.#pendingWork)
    for (const blob of this.#spanningBlobs.values()) await this.#closePartial(blob)
    this.#pins.release()
  }

  #piece(number: number): Piece {
    let piece = this.#pieces.get(number)
    if (!piece) this.#pieces.set(number, (piece = { bytes: 0, shortBlobs: [], neededBlocks: [] }))
    return piece
  }

  #addBlocks(record: FileRecord, start: number, list: BlockList): void {
    const blob: SpanningBlob = { record, list, neededBlocks: [], unwrittenCount: list.count }
    if (canSpanPieces(record)) this.#spanningBlobs.set(record.digest, blob)
    for (let index = 0; index < list.count; index++) {
      const needed = neededBlockOf(blob, index, pieceOf(record, start, list, index), list.length(index))
      const piece = this.#piece(needed.piece)
      blob.neededBlocks.push(needed)
      piece.neededBlocks.push(needed)
      piece.bytes += needed.length
    }
  }

  /** Returns the write of another copy of one of the blocks, if one is under way or has failed. */
  #storingOf(blocks: readonly ArrivedBlock[]): Promise<unknown> | undefined {
    return blocks.find(({ needed }) => needed.storing !== undefined)?.needed.storing
  }

  /** Runs `work` so that `close` waits for it. After `close`, it rejects instead. */
  #track<T>(work: () => Promise<T>): Promise<T> {
    const running = this.#closed ? Promise.reject(new Error('the download of the bundle has ended')) : work()
    const forget = (): boolean => this.#pendingWork.delete(running)
    this.#pendingWork.add(running)
    running.then(forget, forget)
    return running
  }

  /** Runs `write`, which returns a wrong block if there is one. No other copy of the blocks is written meanwhile. */
  #claim(blocks: ArrivedBlock[], write: () => Promise<ArrivedBlock | undefined>): Promise<ArrivedBlock | undefined> {
    const storing = this.#track(async () => {
      const wrong = await write()
      for (const { needed } of blocks) {
        needed.stored = !wrong
        needed.storing = undefined
      }
      return wrong
    })
    for (const { needed } of blocks) needed.storing = storing
    return storing
  }

  /** Writes consecutive blocks of a blob that can span pieces. */
  #writeRun(run: ArrivedBlock[]): Promise<ArrivedBlock | undefined> {
    const { blob, index } = (run[0] as ArrivedBlock).needed as NeededBlock & { blob: SpanningBlob }
    return this.#claim(run, async () => {
      const partial = await (blob.partial ??= this.cache.partials.openScratch(blob.record.size))
      const wrong = await partial.writeIncoming(blob.list, index, run)
      if (wrong || (blob.unwrittenCount -= run.length) > 0) return wrong
      await this.cache.writer.commit(partial, blob.list, blob.record)
      const entry = this.cache.entries.get(blob.record.digest)
      if (entry) this.pin(entry)
      await this.#closePartial(blob)
      return undefined
    })
  }

  async #reuseLocalBlocks(blob: SpanningBlob): Promise<void> {
    for await (const [index, block] of reusableBlocks(this.cache, blob.list, [...blob.neededBlocks.keys()])) {
      const needed = blob.neededBlocks[index] as NeededBlock
      if (needed.storing || needed.stored) continue
      await this.#writeRun([{ ...verifiedAlready(block), needed }])
      releaseBuffer(block.bytes)
      this.events.onReused(needed.length)
      if (this.neededBlocksOf(needed.piece).every(({ stored }) => stored)) this.events.onPiecePresent(needed.piece)
    }
  }

  async #closePartial(blob: SpanningBlob): Promise<void> {
    const opening = blob.partial
    blob.partial = undefined
    const partial = await opening?.catch(() => undefined)
    if (partial) await this.cache.partials.close(partial)
  }
}
